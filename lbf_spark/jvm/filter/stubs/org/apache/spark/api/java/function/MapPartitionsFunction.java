package org.apache.spark.api.java.function;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public interface MapPartitionsFunction<T, U> extends java.io.Serializable {
  java.util.Iterator<U> call(java.util.Iterator<T> input) throws Exception;
}
