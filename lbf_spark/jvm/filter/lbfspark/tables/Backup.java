package lbfspark.tables;

import java.nio.ByteBuffer;
import lbfspark.common.Errors;

/**
 * Twins of filter/backups. They hold offsets into the file, never a copy of it. Reading a whole
 * long at a table's end is safe, since padding follows.
 */
public abstract class Backup {
  public abstract boolean contains(ByteBuffer file, long low, long high);

  abstract long tableBits();

  /** Null for a region with no keys. */
  public static Backup read(int code, ByteBuffer payload) {
    Backup backup = header(code, payload);
    Errors.require(backup == null || backup.tableBits() <= 8L * payload.remaining(), "a backup");
    return backup;
  }

  /** Passes what either passes. One or both may be null. */
  public static Backup either(Backup one, Backup other) {
    if (one == null || other == null) {
      return one == null ? other : one;
    }
    return new Backup() {
      @Override
      public boolean contains(ByteBuffer file, long low, long high) {
        return one.contains(file, low, high) || other.contains(file, low, high);
      }

      @Override
      long tableBits() {
        return one.tableBits() + other.tableBits();
      }
    };
  }

  private static Backup header(int code, ByteBuffer file) {
    switch (code) {
      case 0:
        return null;
      case 1:
        return new Bloom(file);
      case 2:
        return new Fuse(file, 3);
      case 3:
        return new Cuckoo(file);
      case 4:
        return new Fuse(file, 4);
      default:
        throw Errors.forUser("Backup kind " + code + " is unknown: upgrade lbf-spark.");
    }
  }

  static long bitsAt(ByteBuffer file, int table, long bit) {
    return file.getLong(table + (int) (bit >>> 3)) >>> (bit & 7);
  }

  static final class Bloom extends Backup {
    private final int hashes;
    private final int table;
    private final long bytes;

    Bloom(ByteBuffer file) {
      hashes = file.get();
      table = file.position();
      bytes = file.remaining();
      Errors.require(hashes > 0 && hashes <= 64 && bytes > 0, "a Bloom backup's shape");
    }

    @Override
    long tableBits() {
      return 8 * bytes;
    }

    @Override
    public boolean contains(ByteBuffer file, long low, long high) {
      long state = low;
      for (int i = 0; i < hashes; i++) {
        int cell = file.get(table + (int) ((state >>> 32) * bytes >>> 32));
        if ((cell >> (state >>> 29 & 7) & 1) == 0) {
          return false;
        }
        state = state * 6364136223846793005L + high;
      }
      return true;
    }
  }

  static final class Cuckoo extends Backup {
    private final int width;
    private final long length;
    private final long seed;
    private final int table;

    Cuckoo(ByteBuffer file) {
      width = file.get();
      length = file.getInt();
      seed = file.getLong();
      table = file.position();
      Errors.require(width > 0 && width <= 24 && length > 0, "a cuckoo backup's shape");
    }

    @Override
    long tableBits() {
      return 2 * length * width;
    }

    @Override
    public boolean contains(ByteBuffer file, long low, long high) {
      long bits = low + high * seed;
      return holds(file, (bits >>> 32) * length >>> 32, high)
          | holds(file, length + ((bits & 0xFFFFFFFFL) * length >>> 32), high >>> 24);
    }

    private boolean holds(ByteBuffer file, long index, long markBits) {
      long mask = (1L << width) - 1;
      long mark = ((markBits & 0xFFFFFF) * mask >>> 24) + 1;
      return (bitsAt(file, table, index * width) & mask) == mark;
    }
  }
}
