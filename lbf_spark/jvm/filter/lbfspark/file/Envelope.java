package lbfspark.file;

import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.util.Arrays;
import lbfspark.common.Buffers;
import lbfspark.common.Errors;
import lbfspark.crypto.Keyring;

/** A filter file's header, and the two sealed parts after it. Twin of filter/envelope.py. */
public final class Envelope {
  /** The header, and the length of the description. */
  public static final int START_BYTES = 46;

  private static final int VERSION_AT = 8;
  private static final int LENGTH_AT = 10;
  private static final int SALT_AT = 18;
  private static final int CHECK_AT = 34;
  private static final int HEADER_BYTES = 42;
  private static final int FIRST_SEALED_VERSION = 3;

  private Envelope() {}

  public static byte[] salt(byte[] start) {
    if (start.length < START_BYTES || version(start) < 1 || version(start) > 3) {
      throw Errors.forUser("The Java probe can't read this filter's format: upgrade lbf-spark.");
    }
    return Arrays.copyOfRange(start, SALT_AT, CHECK_AT);
  }

  public static boolean isOpenedBy(byte[] start, Keyring keyring) throws GeneralSecurityException {
    return MessageDigest.isEqual(
        keyring.check(), Arrays.copyOfRange(start, CHECK_AT, HEADER_BYTES));
  }

  /** How much of the file `description` needs. The older formats have one MAC, at their end. */
  public static long bytesToDescribe(byte[] start) {
    return isSealed(start) ? descriptionEnd(start) : Buffers.littleEndian(start).getLong(LENGTH_AT);
  }

  public static byte[] description(byte[] start, Keyring keyring) throws GeneralSecurityException {
    verify(start, keyring);
    int end = descriptionEnd(start);
    return isSealed(start)
        ? keyring.decrypt(start, START_BYTES, end, 0)
        : Arrays.copyOfRange(start, START_BYTES, end);
  }

  /** All that follows the description, and then `Keyring.MAC_BYTES` that mean nothing. */
  static byte[] body(byte[] data, Keyring keyring) throws GeneralSecurityException {
    verify(data, keyring);
    Errors.require(Buffers.littleEndian(data).getLong(LENGTH_AT) == data.length, "its length");
    return isSealed(data)
        ? keyring.decrypt(data, descriptionEnd(data), data.length, Keyring.MAC_BYTES)
        : Arrays.copyOfRange(data, descriptionEnd(data), data.length);
  }

  static int version(byte[] start) {
    return Buffers.littleEndian(start).getShort(VERSION_AT);
  }

  private static boolean isSealed(byte[] start) {
    return version(start) >= FIRST_SEALED_VERSION;
  }

  private static int descriptionEnd(byte[] start) {
    return START_BYTES + Buffers.littleEndian(start).getInt(HEADER_BYTES);
  }

  private static void verify(byte[] data, Keyring keyring) throws GeneralSecurityException {
    if (!isOpenedBy(data, keyring)) {
      throw Errors.forUser(
          "Wrong secret: give the driver and each executor the one that built it.");
    }
    if (!keyring.hasSigned(data)) {
      throw Errors.forUser("The filter was altered or damaged: copy or build it again.");
    }
  }
}
