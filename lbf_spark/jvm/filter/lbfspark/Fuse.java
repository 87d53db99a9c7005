package lbfspark;

import java.nio.ByteBuffer;

/** Twin of filter/backups/fuse.py: where a digest's three cells lie, and the test. */
final class Fuse extends Backup {
  final int width;
  final long wide;
  private final long length;
  private final long starts;
  private final long seed;
  private final int table;

  Fuse(ByteBuffer file) {
    width = file.get();
    length = 1L << file.get();
    starts = file.getInt() * length;
    wide = file.getInt();
    seed = file.getLong();
    table = file.position();
  }

  int cellCount() {
    return (int) (starts + 2 * length);
  }

  /** The index of a digest's cell 0, 1 or 2. */
  int index(long low, long high, int which) {
    long bits = low + high * seed;
    long first = (bits >>> 32) * starts >>> 32;
    long offset = which == 0 ? 0 : which == 1 ? bits >>> 16 : bits;
    return (int) (first + which * length ^ offset & length - 1);
  }

  @Override
  boolean contains(ByteBuffer file, long low, long high) {
    long third = index(low, high, 2);
    long difference =
        high ^ cell(file, index(low, high, 0)) ^ cell(file, index(low, high, 1)) ^ cell(file, third);
    return (difference & (1L << width + (third - wide >>> 63)) - 1) == 0;
  }

  private long cell(ByteBuffer file, long index) {
    long beyond = index - wide; // min(index, wide) with no branch: it would be a coin toss.
    return bitsAt(file, table, index * width + wide + (beyond & beyond >> 63));
  }
}
