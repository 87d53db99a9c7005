package org.apache.spark.broadcast;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public abstract class Broadcast<T> {
  public abstract T value();
}
