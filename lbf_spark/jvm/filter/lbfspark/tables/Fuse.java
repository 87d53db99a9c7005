package lbfspark.tables;

import java.nio.ByteBuffer;
import lbfspark.common.Errors;

/** Twin of filter/backups/fuse.py: where a digest's cells lie, and the test. */
final class Fuse extends Backup {
  final int width;
  final long wide;
  final int arity;
  private final long length;
  private final long starts;
  private final long seed;
  private final int table;

  Fuse(ByteBuffer file, int arity) {
    this.arity = arity;
    width = file.get();
    int segmentBits = file.get();
    length = 1L << segmentBits;
    starts = file.getInt() * length;
    wide = file.getInt();
    seed = file.getLong();
    table = file.position();
    Errors.require(width >>> 5 == 0 && segmentBits >= 0 && segmentBits <= 16, "a fuse's widths");
    Errors.require(starts > 0 && starts < 1 << 27 && wide >= 0 && wide <= cellCount(), "a fuse");
  }

  int cellCount() {
    return (int) (starts + (arity - 1) * length);
  }

  @Override
  long tableBits() {
    return (long) cellCount() * width + wide;
  }

  /** The index of one of a digest's cells. */
  int index(long low, long high, int which) {
    long bits = low + high * seed;
    long first = (bits >>> 32) * starts >>> 32;
    long offset = which == 0 ? 0 : which == 1 ? bits >>> 16 : which == 2 ? bits : high >>> 32;
    return (int) (first + which * length ^ offset & length - 1);
  }

  /** The bit of the file at which a cell starts. */
  long position(long index) {
    long beyond = index - wide; // min(index, wide) with no branch: it would be a coin toss.
    return 8L * table + index * width + wide + (beyond & beyond >> 63);
  }

  /** The bits that must match, for a digest whose last cell is this one. */
  long mask(long last) {
    return (1L << width + (last - wide >>> 63)) - 1;
  }

  @Override
  public boolean contains(ByteBuffer file, long low, long high) {
    long last = index(low, high, 2);
    long difference =
        high ^ cell(file, index(low, high, 0)) ^ cell(file, index(low, high, 1)) ^ cell(file, last);
    if (arity == 4) {
      last = index(low, high, 3);
      difference ^= cell(file, last);
    }
    return (difference & mask(last)) == 0;
  }

  private long cell(ByteBuffer file, long index) {
    return bitsAt(file, 0, position(index));
  }
}
