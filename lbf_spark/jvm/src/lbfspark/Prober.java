package lbfspark;

import java.io.IOException;
import java.math.BigDecimal;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.util.Arrays;
import org.apache.spark.sql.Row;

/** The membership test: encode, route, PRF, backup. Twin of filter/structure.py. One per thread. */
public final class Prober {
  private static final int MAX_KEY_BYTES = 65536;
  private static final int MAX_COLUMNS = 64;

  private final Thread owner = Thread.currentThread();
  private final ByteBuffer file;
  private final Layout layout;
  private final Cmac[] prfs; // Null for a region with no keys
  private final long[] numbers = new long[MAX_COLUMNS];
  private final byte[][] strings = new byte[MAX_COLUMNS][];
  private final ByteBuffer message = Cmac.littleEndian(new byte[MAX_KEY_BYTES]);

  public Prober(byte[] data, String ticket) throws IOException, GeneralSecurityException {
    file = Cmac.littleEndian(data);
    layout = Layout.of(data, ticket);
    prfs = new Cmac[layout.regions];
    for (int i = 0; i < layout.backups.length; i++) {
      int region = i % layout.regions;
      if (layout.backups[i] != null && prfs[region] == null) {
        prfs[region] = new Cmac(layout.keyring.regionKey(region));
      }
    }
  }

  boolean isMine() {
    return owner == Thread.currentThread();
  }

  /** Tests a filter whose only column is an integer. */
  public boolean containsLong(long key) throws GeneralSecurityException {
    numbers[0] = key;
    int region = route();
    Cmac prf = prfs[region];
    if (prf == null) {
      return false;
    }
    prf.ofLong(key);
    return lookUp(region, prf);
  }

  /** Tests one value, or a Row of key columns and then features. A NULL is no member. */
  boolean contains(Object key) throws GeneralSecurityException {
    if (key instanceof Long) {
      return containsLong((Long) key);
    }
    if (key instanceof Row) {
      Row row = (Row) key;
      for (int i = 0; i < row.length(); i++) {
        if (!load(i, row.get(i))) {
          return false;
        }
      }
    } else if (!load(0, key)) {
      return false;
    }
    int region = route();
    Cmac prf = prfs[region];
    return prf != null && digest(prf) && lookUp(region, prf);
  }

  private boolean load(int column, Object value) {
    strings[column] = null;
    if (value instanceof Long) {
      numbers[column] = (Long) value;
    } else if (value instanceof byte[]) {
      strings[column] = (byte[]) value;
    } else if (value instanceof Double) {
      long bits = Double.doubleToLongBits((Double) value + 0.0); // One zero, one NaN.
      numbers[column] = bits ^ bits >> 63 & Long.MAX_VALUE;
    } else if (value != null) {
      strings[column] = unscaled((BigDecimal) value);
    }
    return value != null;
  }

  private static byte[] unscaled(BigDecimal value) {
    byte[] bigEndian = value.unscaledValue().toByteArray();
    byte[] bytes = new byte[16];
    Arrays.fill(bytes, (byte) (bigEndian[0] >> 7));
    for (int i = 0; i < bigEndian.length; i++) {
      bytes[i] = bigEndian[bigEndian.length - 1 - i];
    }
    return bytes;
  }

  private int route() {
    if (layout.regions == 1) {
      return 0;
    }
    long score = 0;
    for (Term term : layout.terms) {
      score += term.score(numbers, strings);
    }
    return Term.countBelow(layout.thresholds, score + 1);
  }

  /** False for a key longer than any build accepts. */
  private boolean digest(Cmac prf) throws GeneralSecurityException {
    int last = layout.keyCount - 1;
    if (last == 0 && strings[0] != null && strings[0].length <= MAX_KEY_BYTES) {
      prf.ofBytes(strings[0], strings[0].length);
      return true;
    }
    ((Buffer) message).clear();
    for (int i = 0; i <= last; i++) {
      byte[] string = strings[i];
      if (message.remaining() < (string == null ? 8 : string.length + (i < last ? 4L : 0L))) {
        return false;
      }
      if (string == null) {
        message.putLong(numbers[i]);
      } else {
        (i < last ? message.putInt(string.length) : message).put(string);
      }
    }
    prf.ofBytes(message.array(), message.position());
    return true;
  }

  private boolean lookUp(int region, Cmac prf) {
    int shard = layout.shards == 1 ? 0 : (int) ((prf.high >>> 48) * layout.shards >>> 16);
    Backup backup = layout.backups[shard * layout.regions + region];
    return backup != null && backup.contains(file, prf.low, prf.high);
  }
}
