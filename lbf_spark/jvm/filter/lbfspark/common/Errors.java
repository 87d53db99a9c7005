package lbfspark.common;

/** Errors whose message is meant for the user. */
public final class Errors {
  private Errors() {}

  /** For what a file's bytes made go wrong. An error of ours stays as it is. */
  public static RuntimeException malformed(Exception cause) {
    return cause instanceof IllegalStateException
        ? (IllegalStateException) cause
        : forUser("The filter is malformed (" + cause + "): build it again.");
  }

  public static void require(boolean condition, String fault) {
    if (!condition) {
      throw forUser("The filter is malformed (" + fault + "): build it again.");
    }
  }

  /** A JDK class: the driver can't load one of ours, and would report "UnknownReason". */
  public static RuntimeException forUser(String message) {
    return new IllegalStateException("lbf-spark error: " + message);
  }
}
