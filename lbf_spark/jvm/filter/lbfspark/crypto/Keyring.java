package lbfspark.crypto;

import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.util.Arrays;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;

/** One filter's keys. Twin of filter/keyring.py. */
public final class Keyring {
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
