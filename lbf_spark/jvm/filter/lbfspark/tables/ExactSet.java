package lbfspark.tables;

import java.nio.ByteBuffer;
import java.util.stream.LongStream;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;
import lbfspark.common.Sorted;

/** Stretches of integers, each stored exactly. Twin of filter/exact. It holds only offsets. */
public final class ExactSet {
  static final int RUN = 0;
  static final int BITMAP = 1;
  static final int KEYS = 2;
  static final int GAPS = 3;
  static final int STRETCH_BYTES = 25;
  public static final int OUTSIDE = -1;

  private final long[] lows;
  private final long[] highs;
  private final byte[] kinds;
  private final int[] tables;
  private final EliasFano[] lists;

  /** Reads from the buffer's position on, and leaves it after the last stretch. */
  public ExactSet(ByteBuffer file) {
    int count = file.getInt();
    Errors.require(count >= 0 && count <= file.remaining() / STRETCH_BYTES, "its stretch count");
    lows = new long[count];
    highs = new long[count];
    kinds = new byte[count];
    tables = new int[count];
    lists = new EliasFano[count];
    for (int i = 0; i < count; i++) {
      kinds[i] = file.get();
      lows[i] = file.getLong();
      highs[i] = file.getLong();
      long width = highs[i] - lows[i] + 1;
      long keys = file.getInt() & 0xFFFFFFFFL;
      ByteBuffer table = Buffers.sized(file);
      tables[i] = table.position();
      Errors.require(lows[i] <= highs[i] && width > 0, "a stretch's bounds");
      Errors.require(i == 0 || highs[i - 1] < lows[i], "its stretches are out of order");
      if (kinds[i] == KEYS || kinds[i] == GAPS) {
        lists[i] = new EliasFano(table, kinds[i] == KEYS ? keys : width - keys, width);
      } else if (kinds[i] != RUN) {
        Errors.require(kinds[i] == BITMAP && table.remaining() > width - 1 >>> 3, "a stretch");
      }
    }
  }

  public boolean isEmpty() {
    return lows.length == 0;
  }

  /** Each stretch's lowest key and its highest. */
  public LongStream bounds() {
    return LongStream.range(0, 2L * lows.length)
        .map(at -> (at % 2 == 0 ? lows : highs)[(int) at / 2]);
  }

  /** 1 for a member, 0 for another integer inside a stretch, else OUTSIDE. */
  public int find(ByteBuffer file, long key) {
    int at = highs.length == 1 ? 0 : Sorted.countBelow(highs, key);
    if (at == highs.length || key < lows[at] || key > highs[at]) {
      return OUTSIDE;
    }
    long offset = key - lows[at];
    int kind = kinds[at];
    if (kind == BITMAP) {
      return file.get(tables[at] + (int) (offset >>> 3)) >> (offset & 7) & 1;
    }
    return kind == RUN || lists[at].contains(file, offset) == (kind == KEYS) ? 1 : 0;
  }

  public boolean contains(ByteBuffer file, long key) {
    return find(file, key) == 1;
  }

  public void containsAll(ByteBuffer file, long[] keys, int count, boolean[] found) {
    if (kinds.length != 1 || kinds[0] != BITMAP) {
      for (int at = 0; at < count; at++) {
        found[at] = contains(file, keys[at]);
      }
      return;
    }
    byte[] bytes = file.array();
    long low = lows[0];
    long last = highs[0] - low;
    int table = tables[0];
    for (int at = 0; at < count; at++) { // With no branch, since keys come in any order
      long offset = keys[at] - low;
      long inside = ~(offset | last - offset) >> 63; // All ones from 0 to last, and else none
      found[at] =
          (bytes[table + (int) ((offset & inside) >>> 3)] >> (offset & 7) & inside & 1) != 0;
    }
  }
}
