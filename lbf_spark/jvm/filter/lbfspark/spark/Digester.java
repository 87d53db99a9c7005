package lbfspark.spark;

import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.util.ArrayDeque;
import java.util.Arrays;
import java.util.Iterator;
import java.util.NoSuchElementException;
import java.util.Queue;
import lbfspark.common.Buffers;
import lbfspark.crypto.CmacBatch;
import lbfspark.file.Placer;
import lbfspark.file.Prober;
import org.apache.spark.api.java.function.MapPartitionsFunction;
import org.apache.spark.sql.Row;

/**
 * The first half of a distributed build. Twin of digest_keys in spark/building/worker.py, without
 * the cost of sending every key to Python. Each output is a big-endian int, shard * regions +
 * region, followed by digests that belong there.
 */
public final class Digester implements MapPartitionsFunction<Row, byte[]> {
  private static final long serialVersionUID = 1;
  private static final int PACKET_BYTES = 4 + 256 * 16;

  private final byte[] emptyFilter;
  private final String ticket;

  /** The empty filter has the model, regions, shards and salt of the one being built. */
  public Digester(byte[] emptyFilter, String ticket) {
    this.emptyFilter = emptyFilter;
    this.ticket = ticket;
  }

  @Override
  public Iterator<byte[]> call(Iterator<Row> rows) throws Exception {
    return new Packets(rows, new Placer(new Prober(emptyFilter, ticket)));
  }

  private static final class Packets implements Iterator<byte[]> {
    private final Iterator<Row> rows;
    private final Placer placer;
    private final ByteBuffer[] open;
    private final Queue<byte[]> ready = new ArrayDeque<>();
    private int flushed;

    Packets(Iterator<Row> rows, Placer placer) {
      this.rows = rows;
      this.placer = placer;
      open = new ByteBuffer[placer.backupCount()];
    }

    @Override
    public boolean hasNext() {
      while (ready.isEmpty() && rows.hasNext()) {
        digestABatch();
      }
      for (; ready.isEmpty() && flushed < open.length; flushed++) {
        if (open[flushed] != null) {
          ready.add(Arrays.copyOf(open[flushed].array(), open[flushed].position()));
        }
      }
      return !ready.isEmpty();
    }

    private void digestABatch() {
      try {
        for (int taken = 0; taken < CmacBatch.SIZE && rows.hasNext(); taken++) {
          placer.queue(rows.next());
        }
        placer.placeQueued(this::add);
      } catch (GeneralSecurityException error) {
        throw new IllegalStateException(error);
      }
    }

    private void add(int backup, long low, long high) {
      ByteBuffer packet = open[backup];
      if (packet == null) {
        packet = Buffers.littleEndian(new byte[PACKET_BYTES]).putInt(Integer.reverseBytes(backup));
        open[backup] = packet;
      }
      if (!packet.putLong(low).putLong(high).hasRemaining()) {
        ready.add(packet.array());
        open[backup] = null;
      }
    }

    @Override
    public byte[] next() {
      if (!hasNext()) {
        throw new NoSuchElementException();
      }
      return ready.remove();
    }
  }
}
