package lbfspark.spark;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import lbfspark.common.Buffers;
import lbfspark.tables.FuseBuilder;
import org.apache.spark.api.java.function.MapPartitionsFunction;
import org.apache.spark.sql.Row;

/**
 * The second half of a distributed build, for a filter of one fuse backup per shard. Twin of
 * build_shards in spark/building/worker.py, with the same input. Each output is a shard's number
 * and key count as little-endian ints, then its backup.
 */
public final class ShardBuilder implements MapPartitionsFunction<Row, byte[]> {
  private static final long serialVersionUID = 1;

  private final double rate;

  public ShardBuilder(double rate) {
    this.rate = rate;
  }

  @Override
  public Iterator<byte[]> call(Iterator<Row> rows) {
    List<byte[]> built = new ArrayList<>();
    Row row = rows.hasNext() ? rows.next() : null;
    while (row != null) {
      Long shard = (Long) row.get(0);
      DigestSet digests = new DigestSet();
      for (; row != null && shard.equals(row.get(0)); row = rows.hasNext() ? rows.next() : null) {
        ByteBuffer packet = Buffers.littleEndian((byte[]) row.get(2));
        while (packet.hasRemaining()) {
          digests.add(packet.getLong(), packet.getLong());
        }
      }
      built.add(output(shard.intValue(), digests.distinct()));
    }
    return built.iterator();
  }

  private byte[] output(int shard, long[] digests) {
    byte[] backup = FuseBuilder.build(digests, rate);
    ByteBuffer output = Buffers.littleEndian(new byte[8 + backup.length]);
    return output.putInt(shard).putInt(digests.length / 2).put(backup).array();
  }
}
