package lbfspark.crypto;

import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.util.Arrays;
import javax.crypto.Cipher;
import javax.crypto.Mac;
import javax.crypto.spec.IvParameterSpec;
import javax.crypto.spec.SecretKeySpec;

/** One filter's keys. Twin of filter/keyring.py. */
public final class Keyring {
  public static final int MAC_BYTES = 32;
  private static final int NONCE_BYTES = 16;
  private static final int CHUNK = 1 << 14; // The JIT speeds up only what is called many times.

  public final byte[] root;
  private final byte[] salt;

  Keyring(byte[] root, byte[] salt) {
    this.root = root;
    this.salt = salt;
  }

  public static Keyring ofRoot(byte[] root, byte[] salt) {
    return new Keyring(root, salt);
  }

  public static Keyring derive(byte[] secret, byte[] salt) throws GeneralSecurityException {
    return new Keyring(hkdf(secret, salt, label("root"), 32), salt);
  }

  public byte[] check() throws GeneralSecurityException {
    return hkdf(root, salt, label("check"), 8);
  }

  public Mac mac() throws GeneralSecurityException {
    return hmac(hkdf(root, salt, label("mac"), 32));
  }

  /** Whether the data ends with the MAC of all before that. */
  public boolean hasSigned(byte[] data) throws GeneralSecurityException {
    int signed = data.length - MAC_BYTES;
    if (signed < 0) {
      return false;
    }
    Mac mac = mac();
    mac.update(data, 0, signed);
    return MessageDigest.isEqual(mac.doFinal(), Arrays.copyOfRange(data, signed, data.length));
  }

  /** What a verified, sealed part holds, and then `padding` zeros. */
  public byte[] decrypt(byte[] data, int from, int to, int padding)
      throws GeneralSecurityException {
    return counterMode(hkdf(root, salt, label("cipher"), 32), data, from, to - MAC_BYTES, padding);
  }

  /** AES-CTR of the bytes from `from` to `to`, of which the first are the first counter block. */
  public static byte[] counterMode(byte[] key, byte[] data, int from, int to, int padding)
      throws GeneralSecurityException {
    Cipher cipher = Cipher.getInstance("AES/CTR/NoPadding");
    IvParameterSpec nonce = new IvParameterSpec(data, from, NONCE_BYTES);
    cipher.init(Cipher.DECRYPT_MODE, new SecretKeySpec(key, "AES"), nonce);
    byte[] plain = new byte[to - from - NONCE_BYTES + padding];
    int written = 0;
    for (int at = from + NONCE_BYTES; at < to; at += CHUNK) {
      written += cipher.update(data, at, Math.min(CHUNK, to - at), plain, written);
    }
    cipher.doFinal(plain, written);
    return plain;
  }

  public byte[] regionKey(int region) throws GeneralSecurityException {
    return hkdf(root, salt, label("region" + (char) region), 16);
  }

  /** HKDF-SHA256 (RFC 5869) for up to 32 bytes. The JDK has its own only from version 25. */
  public static byte[] hkdf(byte[] material, byte[] salt, byte[] info, int length)
      throws GeneralSecurityException {
    Mac expand = hmac(hmac(salt).doFinal(material));
    expand.update(info);
    return Arrays.copyOf(expand.doFinal(new byte[] {1}), length);
  }

  private static Mac hmac(byte[] key) throws GeneralSecurityException {
    Mac mac = Mac.getInstance("HmacSHA256");
    mac.init(new SecretKeySpec(key, "HmacSHA256"));
    return mac;
  }

  private static byte[] label(String name) {
    return ("lbf-spark " + name).getBytes(StandardCharsets.ISO_8859_1);
  }
}
