package lbfspark.file;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.stream.LongStream;
import java.util.zip.InflaterOutputStream;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;
import lbfspark.crypto.Keyring;
import lbfspark.model.Router;
import lbfspark.model.Term;
import lbfspark.tables.Backup;
import lbfspark.tables.ExactSet;
import lbfspark.tables.Shards;

/** A verified filter file's parts. Twin of filter/fileformat.py. */
public final class Layout {
  private static final int MAX_MODEL_BYTES = 1 << 29;
  // A layout doesn't refer to its file, so it goes when Spark frees the broadcast.
  private static final Map<byte[], Layout> OPENED = new WeakHashMap<>();

  final Keyring keyring;
  final byte[] body; // The backups hold offsets into it.
  final int keyCount;
  final int regions;
  final int shards;
  final Router router;
  final Backup[] backups; // By shard, then region
  final boolean[] hasKeys; // By region
  final ExactSet exact; // Null without stretches
  final Backup reserve; // Null until a key is added

  static synchronized Layout of(byte[] data, Keyring keyring) throws GeneralSecurityException {
    Layout layout = OPENED.get(data);
    if (layout == null) {
      try {
        layout = new Layout(data, keyring);
      } catch (IOException | RuntimeException error) {
        throw Errors.malformed(error);
      }
      OPENED.put(data, layout);
    }
    return layout;
  }

  private Layout(byte[] data, Keyring keyring) throws IOException, GeneralSecurityException {
    this.keyring = keyring;
    body = Envelope.body(data, keyring);
    ByteBuffer file = Buffers.littleEndian(body);
    ((Buffer) file).limit(body.length - Keyring.MAC_BYTES);
    boolean isFirstFormat = Envelope.version(data) == 1;
    Buffers.skip(file, 8); // The cap is not needed to test a key.
    keyCount = file.get();
    regions = file.getShort();
    shards = file.getShort() & 0xFFFF;
    Errors.require(keyCount > 0 && keyCount <= 64 && regions > 0 && regions <= 64, "its counts");
    Errors.require(shards > 0 && shards * regions <= file.remaining(), "its shard count");
    long[] thresholds = new long[regions - 1];
    file.asLongBuffer().get(thresholds);
    Buffers.skip(file, 8 * thresholds.length + 4 * regions);
    router = new Router(readModel(Buffers.sized(file)), thresholds);
    ExactSet stretches = isFirstFormat ? null : new ExactSet(file);
    exact = stretches == null || stretches.isEmpty() ? null : stretches;
    backups = new Backup[shards * regions];
    hasKeys = new boolean[regions];
    for (int i = 0; i < backups.length; i++) {
      int code = file.get();
      Buffers.skip(file, 4);
      backups[i] = Backup.read(code, Buffers.sized(file));
      hasKeys[i % regions] |= backups[i] != null;
    }
    Backup reserves = null;
    while (file.hasRemaining()) {
      reserves = Backup.either(reserves, readReserve(Buffers.sized(file)));
    }
    reserve = reserves;
  }

  int backupIndex(int region, long high) {
    return Shards.shardOf(high, shards) * regions + region;
  }

  Backup[] backupsOf(int region) {
    Backup[] found = new Backup[shards];
    Arrays.setAll(found, shard -> backups[shard * regions + region]);
    return found;
  }

  /** For one integer column: lowest and highest keys of spans outside which nothing passes. */
  long[] spans() {
    if (reserve != null) {
      return new long[] {Long.MIN_VALUE, Long.MAX_VALUE};
    }
    LongStream routed = router.spansOf(hasKeys);
    return (exact == null ? routed : LongStream.concat(routed, exact.bounds())).toArray();
  }

  private static Backup readReserve(ByteBuffer payload) {
    if (!payload.hasRemaining() || payload.getLong(payload.position() + 8) == 0) {
      return null;
    }
    Buffers.skip(payload, 24);
    return Backup.read(1, payload);
  }

  private static Term[] readModel(ByteBuffer packed) throws IOException {
    ByteArrayOutputStream plain = new ByteArrayOutputStream();
    try (InflaterOutputStream inflating = new InflaterOutputStream(plain)) {
      for (int at = packed.position(); at < packed.limit(); at += 1024) {
        inflating.write(packed.array(), at, Math.min(1024, packed.limit() - at));
        Errors.require(plain.size() <= MAX_MODEL_BYTES, "its model is too large");
      }
    }
    List<Term> terms = new ArrayList<>();
    ByteBuffer model = Buffers.littleEndian(plain.toByteArray());
    while (model.hasRemaining()) {
      terms.add(Term.read(model.get(), Buffers.sized(model)));
    }
    return terms.toArray(new Term[0]);
  }
}
