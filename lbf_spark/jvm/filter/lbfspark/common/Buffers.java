package lbfspark.common;

import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;

/** Reading a filter's bytes in place. */
public final class Buffers {
  private Buffers() {}

  /**
   * A hot loop should call this itself, and not keep the buffer in a field. The JVM then knows the
   * buffer's class, and reads it with no virtual call.
   */
  public static ByteBuffer littleEndian(byte[] bytes) {
    return ByteBuffer.wrap(bytes).order(ByteOrder.LITTLE_ENDIAN);
  }

  /** The next u32 n and n bytes, as a view that ends with them. */
  public static ByteBuffer sized(ByteBuffer buffer) {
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

  public static void skip(Buffer buffer, int bytes) {
    buffer.position(buffer.position() + bytes);
  }
}
