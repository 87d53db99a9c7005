package lbfspark.tables;

/**
 * The backup of an in-query filter: a Bloom filter over 64 bits of PRF output, whose six bits lie
 * in two neighbouring words. It is larger than a fuse, but takes one memory read and no peeling.
 */
public final class BlockBloom {
  // Up to a megabyte, more bits cost less than the rows that they keep out of the shuffle.
  private static final long CHEAP_BLOCKS = 1 << 16;

  private BlockBloom() {}

  /** The table's length in words. */
  public static long words(long keys, double rate) {
    double load = 24;
    while (rateAt(load) > 0.8 * rate) { // The margin is for how a small table happens to fill.
      load *= 0.97;
    }
    return 2 * (long) Math.ceil(Math.max(keys / load, Math.min(keys / 6, CHEAP_BLOCKS)) + 1);
  }

  /** The keys in a block follow a Poisson distribution with this mean. */
  private static double rateAt(double load) {
    double rate = 0;
    double chance = Math.exp(-load);
    for (int keys = 1; keys < 100; keys++) {
      chance *= load / keys;
      rate += chance * Math.pow(1 - Math.pow(63.0 / 64, 3 * keys), 6);
    }
    return rate;
  }

  public static void add(long[] table, long digest) {
    mark(table, block(table.length, digest), digest);
  }

  /** Sets a digest's bits in the block that starts at this word. */
  public static void mark(long[] table, int at, long digest) {
    table[at] |= marks(digest);
    table[at + 1] |= marks(digest >>> 18);
  }

  public static boolean contains(long[] table, long digest) {
    int at = block(table.length, digest);
    return (marks(digest) & ~table[at] | marks(digest >>> 18) & ~table[at + 1]) == 0;
  }

  /** With no branch in this loop, its reads of the table overlap. */
  public static void containsAll(long[] table, long[] digests, int count, boolean[] found) {
    for (int at = 0; at < count; at++) {
      found[at] = contains(table, digests[at]);
    }
  }

  /** The first word of a digest's block, in a table of this many words. */
  public static int block(int words, long digest) {
    return (int) ((digest >>> 36) * words >>> 28) & ~1;
  }

  private static long marks(long bits) {
    return 1L << bits | 1L << (bits >>> 6) | 1L << (bits >>> 12); // A shift reads six bits.
  }
}
