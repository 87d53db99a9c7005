package lbfspark.common;

/** Search without branches. */
public final class Sorted {
  private Sorted() {}

  /** How many of the sorted values are below x. */
  public static int countBelow(long[] sorted, long x) {
    int base = 0;
    if (sorted.length <= 16) { // These comparisons overlap, while a search's wait on each other.
      for (long value : sorted) {
        base += isLess(value, x);
      }
      return base;
    }
    for (int left = sorted.length; left > 1; left -= left >>> 1) {
      int half = left >>> 1;
      base += half & -isLess(sorted[base + half - 1], x);
    }
    return base + isLess(sorted[base], x);
  }

  /** 1 if a < b, else 0. Keys come in any order, so a branch would be mispredicted. */
  private static int isLess(long a, long b) {
    long difference = a - b;
    return (int) ((difference ^ (a ^ b) & (difference ^ a)) >>> 63);
  }
}
