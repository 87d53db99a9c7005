package lbfspark.tables;

import java.nio.ByteBuffer;
import java.util.Arrays;
import lbfspark.common.Buffers;

/** One region's backups, one for each shard, for testing many digests at once. One per thread. */
public final class Shards {
  private final Backup[] backups;
  private final Fuse[] fuses; // Null unless all are fuses of one arity
  private final long[] positions;
  private final long[] masks;

  public Shards(Backup[] backups, int mostDigests) {
    this.backups = backups;
    boolean areAlike =
        Arrays.stream(backups)
            .allMatch(each -> each instanceof Fuse && arity(each) == arity(backups[0]));
    fuses = areAlike ? Arrays.copyOf(backups, backups.length, Fuse[].class) : null;
    positions = new long[4 * mostDigests];
    masks = new long[mostDigests];
  }

  public static int shardOf(long high, int shards) {
    return (int) ((high >>> 48) * shards >>> 16);
  }

  private static int arity(Backup fuse) {
    return ((Fuse) fuse).arity;
  }

  public void containsAll(ByteBuffer file, long[] lows, long[] highs, int count, boolean[] found) {
    if (fuses == null) {
      for (int at = 0; at < count; at++) {
        Backup backup = backups[shardOf(highs[at], backups.length)];
        found[at] = backup != null && backup.contains(file, lows[at], highs[at]);
      }
      return;
    }
    locate(lows, highs, count);
    compare(file.array(), highs, count, found);
  }

  private void locate(long[] lows, long[] highs, int count) {
    Fuse only = fuses.length == 1 ? fuses[0] : null; // The JVM then reads its fields once.
    for (int at = 0; at < count; at++) {
      long low = lows[at];
      long high = highs[at];
      Fuse fuse = only != null ? only : fuses[shardOf(high, fuses.length)];
      int third = fuse.index(low, high, 2);
      int last = fuse.arity == 4 ? fuse.index(low, high, 3) : third;
      positions[4 * at] = fuse.position(fuse.index(low, high, 0));
      positions[4 * at + 1] = fuse.position(fuse.index(low, high, 1));
      positions[4 * at + 2] = fuse.position(third);
      positions[4 * at + 3] = fuse.position(last);
      masks[at] = fuse.mask(last);
    }
  }

  /** This loop does little but read, so the processor has many reads under way at once. */
  private void compare(byte[] file, long[] highs, int count, boolean[] found) {
    ByteBuffer cells = Buffers.littleEndian(file);
    long fourth = fuses[0].arity == 4 ? -1 : 0;
    for (int at = 0; at < count; at++) {
      long difference =
          highs[at]
              ^ Backup.bitsAt(cells, 0, positions[4 * at])
              ^ Backup.bitsAt(cells, 0, positions[4 * at + 1])
              ^ Backup.bitsAt(cells, 0, positions[4 * at + 2])
              ^ Backup.bitsAt(cells, 0, positions[4 * at + 3]) & fourth;
      found[at] = (difference & masks[at]) == 0;
    }
  }
}
