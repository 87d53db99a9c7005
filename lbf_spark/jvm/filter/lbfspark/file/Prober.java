package lbfspark.file;

import java.io.IOException;
import java.math.BigDecimal;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.util.Arrays;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;
import lbfspark.crypto.Cmac;
import lbfspark.crypto.Keyring;
import lbfspark.crypto.Secrets;
import lbfspark.tables.Backup;
import lbfspark.tables.ExactSet;
import org.apache.spark.sql.Row;

/** The membership test: encode, route, PRF, backup. Twin of filter/structure.py. One per thread. */
public final class Prober {
  private static final int MAX_KEY_BYTES = 65536;
  private static final int MAX_COLUMNS = 64;
  private static final int RESERVE_KEY = 64;

  private final Thread owner = Thread.currentThread();
  final ByteBuffer file;
  final Layout layout;
  final Cmac[] prfs;
  private final long[] numbers = new long[MAX_COLUMNS];
  private final byte[][] strings = new byte[MAX_COLUMNS][];
  final ByteBuffer message = Buffers.littleEndian(new byte[MAX_KEY_BYTES]);
  final Cmac reservePrf;
  private boolean hasLast;
  private boolean lastAnswer;
  public int lastRegion; // That answered last: one past them for a stretch, and -1 for a NULL.

  public Prober(byte[] data, String ticket) throws IOException, GeneralSecurityException {
    this(data, Secrets.redeem(ticket, Envelope.salt(data)));
  }

  public Prober(byte[] data, Keyring keyring) throws GeneralSecurityException {
    layout = Layout.of(data, keyring);
    file = Buffers.littleEndian(layout.body);
    prfs = new Cmac[layout.regions];
    for (int region = 0; region < layout.regions; region++) {
      prfs[region] = new Cmac(layout.keyring.regionKey(region));
    }
    reservePrf = layout.reserve == null ? null : new Cmac(layout.keyring.regionKey(RESERVE_KEY));
  }

  public boolean isMine() {
    return owner == Thread.currentThread();
  }

  /** Tests a filter whose only column is an integer. */
  public boolean containsLong(long key) throws GeneralSecurityException {
    numbers[0] = key;
    return containsLoaded();
  }

  public void set(int column, long value) {
    numbers[column] = value;
  }

  public void set(int column, byte[] value) {
    strings[column] = value;
  }

  /** Tests the columns that were last set. */
  public boolean containsLoaded() throws GeneralSecurityException {
    int exact = findExactly();
    lastRegion = exact == ExactSet.OUTSIDE ? route() : layout.regions;
    if (exact == ExactSet.OUTSIDE ? isInRegion(lastRegion) : exact == 1) {
      return true;
    }
    return reservePrf != null
        && digest(reservePrf)
        && layout.reserve.contains(file, reservePrf.low, reservePrf.high);
  }

  /** For one integer column: pairs of lowest and highest key, outside which nothing passes. */
  public long[] spans() {
    return layout.spans();
  }

  int findExactly() {
    return layout.exact == null ? ExactSet.OUTSIDE : layout.exact.find(file, numbers[0]);
  }

  void routeAll(long[] keys, int length, long[] regions) {
    try {
      layout.router.routeAll(keys, length, regions);
    } catch (RuntimeException error) {
      throw Errors.malformed(error);
    }
  }

  int route() {
    try {
      return layout.router.route(numbers, strings);
    } catch (RuntimeException error) { // The model names a column or node that isn't there.
      throw Errors.malformed(error);
    }
  }

  private boolean isInRegion(int region) throws GeneralSecurityException {
    return layout.hasKeys[region] && digest(prfs[region]) && lookUp(region, prfs[region]);
  }

  /** Tests one value, or a Row of key columns and then features. A NULL is no member. */
  public boolean contains(Object key) throws GeneralSecurityException {
    if (key instanceof Long) {
      long number = (Long) key;
      if (!hasLast || number != numbers[0]) { // Rows of one key often lie together.
        lastAnswer = containsLong(number);
        hasLast = true;
      }
      return lastAnswer;
    }
    if (key instanceof byte[]) {
      if (!hasLast || !Arrays.equals((byte[]) key, strings[0])) {
        lastAnswer = containsRow(((byte[]) key).clone()); // Spark may reuse its array.
        hasLast = true;
      }
      return lastAnswer;
    }
    hasLast = false;
    return containsRow(key);
  }

  private boolean containsRow(Object key) throws GeneralSecurityException {
    lastRegion = -1;
    return (key instanceof Row ? load((Row) key) : load(0, key)) && containsLoaded();
  }

  boolean load(Row row) {
    for (int i = 0; i < row.length(); i++) {
      if (!load(i, row.get(i))) {
        return false;
      }
    }
    return true;
  }

  private boolean load(int column, Object value) {
    strings[column] = null;
    if (value instanceof Long) {
      numbers[column] = (Long) value;
    } else if (value instanceof byte[]) {
      strings[column] = (byte[]) value;
    } else if (value instanceof Double || value instanceof Float) {
      numbers[column] = orderedBits(((Number) value).doubleValue());
    } else if (value != null) {
      strings[column] = unscaled((BigDecimal) value);
    }
    return value != null;
  }

  public static long orderedBits(double value) {
    long bits = Double.doubleToLongBits(value + 0.0); // One 0, one NaN
    return bits ^ bits >> 63 & Long.MAX_VALUE;
  }

  public static byte[] unscaled(BigDecimal value) {
    byte[] bigEndian = value.unscaledValue().toByteArray();
    byte[] bytes = new byte[16];
    Arrays.fill(bytes, (byte) (bigEndian[0] >> 7));
    for (int i = 0; i < bigEndian.length; i++) {
      bytes[i] = bigEndian[bigEndian.length - 1 - i];
    }
    return bytes;
  }

  /** False for a key longer than any build accepts. */
  private boolean digest(Cmac prf) throws GeneralSecurityException {
    int last = layout.keyCount - 1;
    if (last == 0 && strings[0] == null) {
      prf.ofLong(numbers[0]);
      return true;
    }
    if (last == 0 && strings[0].length <= MAX_KEY_BYTES) {
      prf.ofBytes(strings[0], strings[0].length);
      return true;
    }
    if (!encode()) {
      return false;
    }
    prf.ofBytes(message.array(), message.position());
    return true;
  }

  /** Joins the key's columns in `message`. False for a key longer than any build accepts. */
  boolean encode() {
    int last = layout.keyCount - 1;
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
    return true;
  }

  private boolean lookUp(int region, Cmac prf) {
    Backup backup = layout.backups[layout.backupIndex(region, prf.high)];
    return backup != null && backup.contains(file, prf.low, prf.high);
  }
}
