package lbfspark.tables;

import java.nio.ByteBuffer;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;

/** A sorted list of offsets, searched in place. Twin of filter/exact/elias_fano.py. */
final class EliasFano {
  private static final int SAMPLED = 64; // Buckets between two remembered places
  private static final long WINDOW = (1L << 56) - 1; // A read at any bit gives at least 56 bits.

  private final int lowBits;
  private final int lowTable;
  private final int highTable;
  private final long[] starts;

  EliasFano(ByteBuffer table, long count, long width) {
    Errors.require(count > 0 && count <= width && count <= 8L * table.remaining(), "a list");
    ByteBuffer file = Buffers.littleEndian(table.array());
    lowBits = Math.min(56, 63 - Long.numberOfLeadingZeros(width / count));
    long buckets = (width - 1 >>> lowBits) + 1;
    long lowBytes = (count * lowBits + 7) / 8;
    Errors.require(table.remaining() == lowBytes + (count + buckets + 7) / 8, "a list's size");
    lowTable = table.position();
    highTable = lowTable + (int) lowBytes;
    starts = new long[(int) ((buckets - 1) / SAMPLED + 1)];
    long zeros = 0;
    long last = 0;
    for (long bit = 0; bit < count + buckets; bit++) {
      last = Backup.bitsAt(file, highTable, bit) & 1;
      if (last == 0 && ++zeros % SAMPLED == 0 && zeros < buckets) {
        starts[(int) (zeros / SAMPLED)] = bit + 1;
      }
    }
    Errors.require(zeros == buckets && last == 0, "a list's count");
  }

  /** Each bucket is a 1 for each of its values, then a 0. */
  boolean contains(ByteBuffer file, long offset) {
    long bucket = offset >>> lowBits;
    long bit = starts[(int) (bucket / SAMPLED)];
    for (int left = (int) (bucket % SAMPLED); left > 0; ) {
      long zeros = ~Backup.bitsAt(file, highTable, bit) & WINDOW;
      int seen = Long.bitCount(zeros);
      if (seen < left) {
        bit += 56;
        left -= seen;
        continue;
      }
      while (--left > 0) {
        zeros &= zeros - 1;
      }
      bit += Long.numberOfTrailingZeros(zeros) + 1;
    }
    long mask = (1L << lowBits) - 1;
    for (; (Backup.bitsAt(file, highTable, bit) & 1) == 1; bit++) {
      long low = Backup.bitsAt(file, lowTable, (bit - bucket) * lowBits) & mask;
      if (low >= (offset & mask)) {
        return low == (offset & mask);
      }
    }
    return false;
  }
}
