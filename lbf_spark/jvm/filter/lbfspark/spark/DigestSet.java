package lbfspark.spark;

import java.util.Arrays;

/** One shard's digests. However often keys repeat, memory follows the distinct ones. */
final class DigestSet {
  // By a digest's top byte: a pile fits the processor's cache, and a table then fills in order.
  private static final int PILES = 256;
  private static final int LONGS_BEFORE_WEEDING = 1 << 15;

  private final long[][] piles = new long[PILES][64];
  private final int[] used = new int[PILES];

  void add(long low, long high) {
    int pile = (int) (low >>> 56);
    if (used[pile] == piles[pile].length) {
      makeRoom(pile);
    }
    piles[pile][used[pile]++] = low;
    piles[pile][used[pile]++] = high;
  }

  /** Each digest once, as low then high. */
  long[] distinct() {
    int total = 0;
    for (int pile = 0; pile < PILES; pile++) {
      weed(pile);
      total += used[pile];
    }
    long[] all = new long[total];
    for (int pile = 0, at = 0; pile < PILES; at += used[pile++]) {
      System.arraycopy(piles[pile], 0, all, at, used[pile]);
    }
    return all;
  }

  private void makeRoom(int pile) {
    if (used[pile] >= LONGS_BEFORE_WEEDING) {
      weed(pile);
    }
    if (used[pile] > piles[pile].length / 2) {
      piles[pile] = Arrays.copyOf(piles[pile], 2 * piles[pile].length);
    }
  }

  /** Drops a pile's repeats. PRF output needs no further hashing. */
  private void weed(int pile) {
    long[] values = piles[pile];
    int[] ends = new int[2 * Integer.highestOneBit(used[pile] + 1)]; // 0 marks a free slot.
    int mask = ends.length - 1;
    int kept = 0;
    for (int at = 0; at < used[pile]; at += 2) {
      long low = values[at];
      long high = values[at + 1];
      int slot = (int) low & mask;
      while (ends[slot] != 0 && (values[ends[slot] - 2] != low || values[ends[slot] - 1] != high)) {
        slot = slot + 1 & mask;
      }
      if (ends[slot] == 0) {
        values[kept++] = low;
        values[kept++] = high;
        ends[slot] = kept;
      }
    }
    used[pile] = kept;
  }
}
