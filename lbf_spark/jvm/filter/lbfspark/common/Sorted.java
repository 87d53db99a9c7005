package lbfspark.common;

import java.util.Arrays;

/** Search without branches. */
public final class Sorted {
  private static final int FEW = 16;

  private Sorted() {}

  /** How many of the sorted values are below x. */
  public static int countBelow(long[] sorted, long x) {
    int base = 0;
    if (sorted.length <= FEW) { // These comparisons overlap, while a search's wait on each other.
      for (long value : sorted) {
        base += (int) isLess(value, x);
      }
      return base;
    }
    for (int left = sorted.length; left > 1; left -= left >>> 1) {
      int half = left >>> 1;
      base += half & -(int) isLess(sorted[base + half - 1], x);
    }
    return base + (int) isLess(sorted[base], x);
  }

  /** The same for each of the first keys. */
  public static void countBelowEach(long[] sorted, long[] keys, int length, long[] counts) {
    if (sorted.length > FEW) {
      for (int at = 0; at < length; at++) {
        counts[at] = countBelow(sorted, keys[at]);
      }
      return;
    }
    Arrays.fill(counts, 0, length, 0);
    for (long value : sorted) {
      for (int at = 0; at < length; at++) { // The JVM vectorises this.
        counts[at] += isLess(value, keys[at]);
      }
    }
  }

  /** 1 if a < b, else 0. Keys come in any order, so a branch would be mispredicted. */
  private static long isLess(long a, long b) {
    long difference = a - b;
    return (difference ^ (a ^ b) & (difference ^ a)) >>> 63;
  }
}
