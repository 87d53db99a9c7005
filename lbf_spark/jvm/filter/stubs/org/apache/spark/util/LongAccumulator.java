package org.apache.spark.util;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public abstract class LongAccumulator {
  public abstract void add(long value);
}
