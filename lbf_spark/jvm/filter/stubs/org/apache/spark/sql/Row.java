package org.apache.spark.sql;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public interface Row {
  int length();

  Object get(int index);
}
