package org.apache.spark.sql.api.java;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public interface UDF2<A, B, R> extends java.io.Serializable {
  R call(A first, B second) throws Exception;
}
