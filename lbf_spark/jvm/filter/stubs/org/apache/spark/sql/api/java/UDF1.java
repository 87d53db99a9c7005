package org.apache.spark.sql.api.java;

/** A signature to compile against, so that building needs no Spark. It is not packaged. */
public interface UDF1<A, R> extends java.io.Serializable {
  R call(A first) throws Exception;
}
