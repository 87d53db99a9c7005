package lbfspark.tables;

import java.nio.ByteBuffer;
import java.util.Arrays;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;

/** Twin of Fuse.build in filter/backups/fuse.py. Digests are distinct, each as low then high. */
public final class FuseBuilder {
  private static final int HEADER_BYTES = 18;
  private static final long GOLDEN = 0x9E3779B97F4A7C15L;
  // A cell's tally is its key count above this bit and the sum of those keys' places below it.
  private static final long ONE_KEY = 1L << 40;

  private final long[] digests;
  private final byte[] header;
  private final Fuse shape;
  private final long[] tally;
  private final int[] ownCells; // In the order of peeling

  /** The backup's payload in the file. */
  public static byte[] build(long[] digests, double rate) {
    for (int attempt = 0; ; attempt++) {
      FuseBuilder builder = new FuseBuilder(digests, header(digests.length / 2, rate, attempt));
      if (builder.peel()) {
        return builder.checked(builder.packed(builder.cells()));
      }
    }
  }

  private FuseBuilder(long[] digests, byte[] header) {
    this.digests = digests;
    this.header = header;
    shape = new Fuse(Buffers.littleEndian(header), 4);
    tally = new long[shape.cellCount()];
    ownCells = new int[digests.length / 2];
  }

  private static byte[] header(int keys, double rate, int attempt) {
    double logKeys = Math.log(Math.max(keys, 2));
    double overhead = Math.max(1.075, 0.77 + 0.305 * Math.log(6e5) / logKeys);
    double cells = keys * overhead * (1 + 0.02 * (attempt / 4));
    int segmentBits = Math.min(16, (int) (logKeys / Math.log(2.91) - 0.5));
    int length = 1 << segmentBits;
    int segments = Math.max(1, (int) Math.ceil(cells / length) - 3);
    int width = -Math.getExponent(Math.nextDown(rate)) - 1; // floor(-log2(rate)), exactly
    int wideStarts = (int) Math.ceil((2 - 2 * Math.scalb(rate, width)) * segments * length);
    return Buffers.littleEndian(new byte[HEADER_BYTES])
        .put((byte) width)
        .put((byte) segmentBits)
        .putInt(segments)
        .putInt(wideStarts > 0 ? wideStarts + 3 * length : 0)
        .putLong(attempt * GOLDEN)
        .array();
  }

  private int cellOf(int place, int which) {
    return shape.index(digests[place], digests[place + 1], which);
  }

  /** Gives each key a cell that no key peeled after it touches. Its tally keeps the key's place. */
  private boolean peel() {
    for (int place = 0; place < digests.length; place += 2) {
      for (int which = 0; which < 4; which++) {
        tally[cellOf(place, which)] += ONE_KEY + place;
      }
    }
    int[] pending = new int[tally.length]; // A cell drops to one key only once.
    int peeled = 0;
    for (int start = 0; start < tally.length; start++) {
      pending[0] = start;
      for (int waiting = 1; waiting > 0; ) {
        int own = pending[--waiting];
        if (tally[own] >> 40 != 1) {
          continue;
        }
        int place = (int) tally[own];
        for (int which = 0; which < 4; which++) {
          int cell = cellOf(place, which);
          if ((tally[cell] -= ONE_KEY + place) >> 40 == 1 && cell < start) {
            pending[waiting++] = cell;
          }
        }
        tally[own] = place;
        ownCells[peeled++] = own;
      }
    }
    return peeled == ownCells.length;
  }

  private int[] cells() {
    int[] cells = new int[tally.length];
    for (int i = ownCells.length - 1; i >= 0; i--) {
      int place = (int) tally[ownCells[i]];
      int mark = (int) digests[place + 1];
      for (int which = 0; which < 4; which++) {
        mark ^= cells[cellOf(place, which)];
      }
      cells[ownCells[i]] = mark;
    }
    return cells;
  }

  private byte[] packed(int[] cells) {
    byte[] payload = Arrays.copyOf(header, HEADER_BYTES + (int) ((shape.tableBits() + 7) / 8));
    int at = HEADER_BYTES;
    long held = 0;
    int heldBits = 0;
    for (int i = 0; i < cells.length; i++) {
      int width = shape.width + (i < shape.wide ? 1 : 0);
      held |= (cells[i] & (1L << width) - 1) << heldBits;
      for (heldBits += width; heldBits >= 8; heldBits -= 8, held >>>= 8) {
        payload[at++] = (byte) held;
      }
    }
    if (heldBits > 0) {
      payload[at] = (byte) held;
    }
    return payload;
  }

  /** A fault here would lose rows, so ask the probe's own test for every key. */
  private byte[] checked(byte[] payload) {
    ByteBuffer padded = Buffers.littleEndian(Arrays.copyOf(payload, payload.length + 8));
    for (int place = 0; place < digests.length; place += 2) {
      if (!shape.contains(padded, digests[place], digests[place + 1])) {
        throw Errors.forUser("A built table lacks a key: set spark.lbf.engine=pandas.");
      }
    }
    return payload;
  }
}
