package lbfspark.tables;

import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.util.Arrays;
import lbfspark.common.Buffers;

/** The stretches in which a query's integer keys lie, found without sorting the keys. */
public final class Islands {
  private static final int CELL_BITS = 12;
  private static final long CHEAP_BITS = 1L << 26; // 8 MB: worth it for the speed, if not too empty
  private static final long CACHED_BITS =
      1L << 19; // 64 kB: one island, so that a test needs no search
  private static final int BITS_A_KEY = 32;

  /** Pairs of lowest and highest key, rising. */
  public final long[] bounds;

  /** The same for each of the equal cells into which the keys' range is cut, if it has a key. */
  public final long[] cellBounds;

  private final long[][] chunks;
  private final int[] islandOfCell = new int[1 << CELL_BITS];
  private long count;
  private long min = Long.MAX_VALUE;
  private final int shift;

  public Islands(long[][] chunks) {
    this.chunks = chunks;
    long max = Long.MIN_VALUE;
    for (long[] chunk : chunks) {
      count += chunk.length;
      for (long key : chunk) {
        min = Math.min(min, key);
        max = Math.max(max, key);
      }
    }
    shift = Math.max(0, 64 - Long.numberOfLeadingZeros(max - min) - CELL_BITS);
    cellBounds = boundsOfCells();
    boolean isNarrow = Long.compareUnsigned(max - min, CACHED_BITS) < 0;
    bounds = merged(isNarrow ? CACHED_BITS : max - min >>> 6);
  }

  private int cellOf(long key) {
    return (int) (key - min >>> shift);
  }

  private long[] boundsOfCells() {
    long[] lows = new long[islandOfCell.length];
    long[] highs = new long[lows.length];
    Arrays.fill(lows, Long.MAX_VALUE);
    Arrays.fill(highs, Long.MIN_VALUE);
    for (long[] chunk : chunks) {
      for (long key : chunk) {
        int cell = cellOf(key);
        lows[cell] = Math.min(lows[cell], key);
        highs[cell] = Math.max(highs[cell], key);
      }
    }
    long[] found = new long[2 * lows.length];
    int used = 0;
    for (int cell = 0; cell < lows.length; cell++) {
      if (lows[cell] <= highs[cell]) {
        found[used++] = lows[cell];
        found[used++] = highs[cell];
      }
    }
    return Arrays.copyOf(found, used);
  }

  private long[] merged(long leastGap) {
    long[] found = new long[cellBounds.length];
    int used = 0;
    for (int at = 0; at < cellBounds.length; at += 2) {
      if (used == 0 || Long.compareUnsigned(cellBounds[at] - found[used - 1], leastGap) > 0) {
        found[used] = cellBounds[at];
        used += 2;
      }
      found[used - 1] = cellBounds[at + 1];
      islandOfCell[cellOf(cellBounds[at])] = used / 2 - 1;
    }
    return Arrays.copyOf(found, used);
  }

  public boolean areDense() {
    double bits = 0;
    for (int i = 0; i < bounds.length; i += 2) {
      long span = bounds[i + 1] - bounds[i];
      bits += span < 0 ? Double.POSITIVE_INFINITY : span;
    }
    return bits <= Math.min(Math.max(CHEAP_BITS, BITS_A_KEY * count), 4096 * count + (1 << 20));
  }

  /** An ExactSet's bytes, with a bitmap for each island. */
  public byte[] toBitmaps() {
    int[] tables = new int[bounds.length / 2];
    int size = 4;
    for (int i = 0; i < tables.length; i++) {
      tables[i] = size + ExactSet.STRETCH_BYTES;
      size = tables[i] + tableBytes(i);
    }
    byte[] data = new byte[size];
    ByteBuffer out = Buffers.littleEndian(data).putInt(tables.length);
    for (int i = 0; i < tables.length; i++) {
      out.put((byte) ExactSet.BITMAP).putLong(bounds[2 * i]).putLong(bounds[2 * i + 1]);
      ((Buffer) out.putInt(0).putInt(tableBytes(i))).position(tables[i] + tableBytes(i));
    }
    for (long[] chunk : chunks) {
      for (long key : chunk) {
        int island = islandOfCell[cellOf(key)];
        long offset = key - bounds[2 * island];
        data[tables[island] + (int) (offset >>> 3)] |= 1 << (offset & 7);
      }
    }
    return data;
  }

  private int tableBytes(int island) {
    return (int) (bounds[2 * island + 1] - bounds[2 * island] >>> 3) + 1;
  }
}
