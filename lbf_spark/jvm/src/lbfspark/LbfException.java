package lbfspark;

/** An error whose message is meant for the user. */
public final class LbfException extends RuntimeException {
  private static final long serialVersionUID = 1;

  LbfException(String message) {
    super(message);
  }
}
