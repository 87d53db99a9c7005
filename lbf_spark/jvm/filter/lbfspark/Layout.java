package lbfspark;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.zip.InflaterOutputStream;
import javax.crypto.Mac;

/** A verified filter file's parts. Twin of filter/fileformat.py. */
final class Layout {
  private static final int HEADER_BYTES = 42;
  private static final int MAC_BYTES = 32;
  // A layout doesn't refer to its file, so it goes when Spark frees the broadcast.
  private static final Map<byte[], Layout> OPENED = new WeakHashMap<>();

  final Keyring keyring;
  final int keyCount;
  final int regions;
  final int shards;
  final Router router;
  final Backup[] backups; // By shard, then region

  static synchronized Layout of(byte[] data, String ticket)
      throws IOException, GeneralSecurityException {
    Layout layout = OPENED.get(data);
    if (layout == null) {
      layout = new Layout(data, ticket);
      OPENED.put(data, layout);
    }
    return layout;
  }

  private Layout(byte[] data, String ticket) throws IOException, GeneralSecurityException {
    ByteBuffer file = Cmac.littleEndian(data);
    if (data.length < HEADER_BYTES + MAC_BYTES || file.getShort(8) != 1) {
      throw Errors.forUser("The Java probe can't read this filter's format: restart Spark.");
    }
    keyring = Secrets.redeem(ticket, Arrays.copyOfRange(data, 18, 34));
    verify(data);

    skip(file, HEADER_BYTES);
    skip(file, file.getInt() + 8); // The description and the cap are for people.
    keyCount = file.get();
    regions = file.getShort();
    shards = file.getShort() & 0xFFFF;
    long[] thresholds = new long[regions - 1];
    file.asLongBuffer().get(thresholds);
    skip(file, 8 * thresholds.length + 4 * regions);
    router = new Router(readModel(file), thresholds);
    backups = new Backup[shards * regions];
    for (int i = 0; i < backups.length; i++) {
      int code = file.get();
      skip(file, 4);
      int length = file.getInt();
      backups[i] = Backup.read(code, view(file), length);
      skip(file, length);
    }
  }

  private void verify(byte[] data) throws GeneralSecurityException {
    if (!MessageDigest.isEqual(keyring.check(), Arrays.copyOfRange(data, 34, HEADER_BYTES))) {
      throw Errors.forUser("Wrong secret on an executor: give each one the driver's secret.");
    }
    int signed = data.length - MAC_BYTES;
    Mac mac = keyring.mac();
    mac.update(data, 0, signed);
    if (!MessageDigest.isEqual(mac.doFinal(), Arrays.copyOfRange(data, signed, data.length))) {
      throw Errors.forUser("The filter was altered on its way here: apply it again.");
    }
  }

  private static Term[] readModel(ByteBuffer file) throws IOException {
    int packed = file.getInt();
    ByteArrayOutputStream plain = new ByteArrayOutputStream();
    try (InflaterOutputStream inflating = new InflaterOutputStream(plain)) {
      inflating.write(file.array(), file.position(), packed);
    }
    skip(file, packed);
    List<Term> terms = new ArrayList<>();
    ByteBuffer model = Cmac.littleEndian(plain.toByteArray());
    while (model.hasRemaining()) {
      int code = model.get();
      int length = model.getInt();
      terms.add(Term.read(code, view(model)));
      skip(model, length);
    }
    return terms.toArray(new Term[0]);
  }

  /** The next u32 n and n bytes, as a view that ends with them. */
  static ByteBuffer sized(ByteBuffer buffer) {
    int length = buffer.getInt();
    Errors.require(length >= 0 && length <= buffer.remaining(), "a length runs past the end");
    ByteBuffer part = view(buffer);
    ((Buffer) part).limit(buffer.position() + length);
    skip(buffer, length);
    return part;
  }

  private static ByteBuffer view(ByteBuffer buffer) {
    return buffer.duplicate().order(buffer.order());
  }

  private static void skip(Buffer buffer, int bytes) {
    buffer.position(buffer.position() + bytes);
  }
}
