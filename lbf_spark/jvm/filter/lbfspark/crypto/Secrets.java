package lbfspark.crypto;

import java.io.DataInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.net.URL;
import java.net.URLConnection;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.security.GeneralSecurityException;
import java.util.Base64;
import javax.crypto.Cipher;
import javax.crypto.spec.GCMParameterSpec;
import javax.crypto.spec.SecretKeySpec;
import lbfspark.common.Errors;

/** Turns a ticket (env:NAME, file:PATH or sealed:ID:BOX) into keys. Twin of sealed_keys.py. */
public final class Secrets {
  private static final String CURE =
      " on every executor, to the secret that the driver has (make one with `lbf-spark keygen`).";

  private Secrets() {}

  public static Keyring redeem(String ticket, byte[] salt)
      throws IOException, GeneralSecurityException {
    String name = ticket.substring(ticket.indexOf(':') + 1);
    if (ticket.startsWith("sealed:")) {
      return new Keyring(unseal(name.split(":")), salt);
    }
    return Keyring.derive(read(ticket), salt);
  }

  /** The secret that env:NAME or file:PATH refers to. */
  public static byte[] read(String reference) {
    String name = reference.substring(reference.indexOf(':') + 1);
    return checked(reference.startsWith("env:") ? variable(name) : file(name), reference);
  }

  /** The rule of secret.py, for a secret from any kind of reference. */
  public static byte[] checked(byte[] value, String reference) {
    byte[] secret = trimIfText(value);
    if (secret.length < 32 || secret.length > 65536) {
      String fault = secret.length < 32 ? "short" : "long";
      throw Errors.forUser("The secret from " + reference + " is too " + fault + ": set it" + CURE);
    }
    return secret;
  }

  private static byte[] variable(String name) {
    String value = System.getenv(name);
    if (value == null) {
      throw Errors.forUser("The environment variable " + name + " is not set: set it" + CURE);
    }
    return value.getBytes(StandardCharsets.UTF_8);
  }

  private static byte[] file(String path) {
    try {
      return Files.readAllBytes(Paths.get(path));
    } catch (IOException error) {
      throw Errors.forUser("The secret file " + path + " can't be read: set it" + CURE);
    }
  }

  private static byte[] trimIfText(byte[] value) {
    for (byte b : value) {
      if ((b < ' ' || b > '~') && b != '\t' && b != '\n' && b != '\r') {
        return value;
      }
    }
    return new String(value, StandardCharsets.US_ASCII).trim().getBytes(StandardCharsets.US_ASCII);
  }

  private static byte[] unseal(String[] idAndBox) throws IOException, GeneralSecurityException {
    byte[] box = Base64.getDecoder().decode(idAndBox[1]);
    Cipher gcm = Cipher.getInstance("AES/GCM/NoPadding");
    SecretKeySpec key = new SecretKeySpec(resource(idAndBox[0] + ".key"), "AES");
    gcm.init(Cipher.DECRYPT_MODE, key, new GCMParameterSpec(128, box, 0, 12));
    return gcm.doFinal(box, 12, box.length - 12);
  }

  /** A file from a jar that the driver added to this session. */
  public static byte[] resource(String name) throws IOException {
    URL url = Secrets.class.getResource(name);
    if (url == null) {
      url = Thread.currentThread().getContextClassLoader().getResource("lbfspark/" + name);
    }
    if (url == null) {
      throw Errors.forUser(name + " has not reached this JVM: apply the filter in this session.");
    }
    URLConnection connection = url.openConnection();
    connection.setUseCaches(false);
    try (InputStream stream = connection.getInputStream()) {
      byte[] bytes = new byte[connection.getContentLength()];
      new DataInputStream(stream).readFully(bytes);
      return bytes;
    }
  }
}
