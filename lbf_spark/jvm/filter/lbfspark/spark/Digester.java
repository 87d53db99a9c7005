package lbfspark.spark;

import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.util.Arrays;
import java.util.Iterator;
import java.util.NoSuchElementException;
import lbfspark.common.Buffers;
import lbfspark.crypto.Cmac;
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
    return new Packets(rows, new Prober(emptyFilter, ticket));
  }

  private static final class Packets implements Iterator<byte[]> {
    private final Iterator<Row> rows;
    private final Prober prober;
    private final ByteBuffer[] open;
    private int flushed;
    private byte[] ready;

    Packets(Iterator<Row> rows, Prober prober) {
      this.rows = rows;
      this.prober = prober;
      open = new ByteBuffer[prober.backupCount()];
    }

    @Override
    public boolean hasNext() {
      while (ready == null && rows.hasNext()) {
        add(rows.next());
      }
      for (; ready == null && flushed < open.length; flushed++) {
        if (open[flushed] != null) {
          ready = Arrays.copyOf(open[flushed].array(), open[flushed].position());
        }
      }
      return ready != null;
    }

    private void add(Row row) {
      int place;
      try {
        place = prober.place(row);
      } catch (GeneralSecurityException error) {
        throw new IllegalStateException(error);
      }
      if (place < 0) {
        return;
      }
      ByteBuffer packet = open[place];
      if (packet == null) {
        packet = Buffers.littleEndian(new byte[PACKET_BYTES]).putInt(Integer.reverseBytes(place));
        open[place] = packet;
      }
      Cmac digest = prober.digestAt(place);
      if (!packet.putLong(digest.low).putLong(digest.high).hasRemaining()) {
        ready = packet.array();
        open[place] = null;
      }
    }

    @Override
    public byte[] next() {
      if (!hasNext()) {
        throw new NoSuchElementException();
      }
      byte[] packet = ready;
      ready = null;
      return packet;
    }
  }
}
