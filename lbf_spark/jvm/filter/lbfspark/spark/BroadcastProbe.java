package lbfspark.spark;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Paths;
import lbfspark.common.Errors;
import lbfspark.file.Prober;
import org.apache.spark.broadcast.Broadcast;
import org.apache.spark.sql.api.java.UDF1;
import org.apache.spark.util.LongAccumulator;

/** The UDF on classic Spark, where the filter is a broadcast. */
public final class BroadcastProbe implements UDF1<Object, Boolean> {
  private static final long serialVersionUID = 1;

  private final Broadcast<byte[]> filter;
  private final String ticket;
  private final LongAccumulator[] tally; // As in filter/structure.py, or empty
  private transient Prober prober;

  public BroadcastProbe(Broadcast<byte[]> filter, String ticket, LongAccumulator[] tally) {
    this.filter = filter;
    this.ticket = ticket;
    this.tally = tally;
  }

  /** Broadcasts a file from inside the JVM: Py4J would copy its bytes several times over. */
  public static Object broadcast(Object javaContext, String path)
      throws IOException, ReflectiveOperationException {
    Object data = Files.readAllBytes(Paths.get(path));
    return javaContext.getClass().getMethod("broadcast", Object.class).invoke(javaContext, data);
  }

  @Override
  public Boolean call(Object key) throws Exception {
    Prober mine = prober;
    if (mine == null || !mine.isMine()) {
      prober = mine = new Prober(filter.value(), ticket);
    }
    boolean found = mine.contains(key);
    if (tally.length > 0) {
      tally[0].add(1);
      if (found || mine.lastRegion >= 0) {
        tally[found ? 1 : 2 + mine.lastRegion].add(1);
      }
    }
    return found;
  }

  /** As a Spark UDF. Py4J would pick the wrong overload of functions.udf. */
  public Object toUdf(Object booleanType, boolean forSql) throws ReflectiveOperationException {
    UDF1<Object, Boolean> function = forSql ? this::callWithAnyInteger : this;
    return Class.forName("org.apache.spark.sql.functions")
        .getMethod("udf", UDF1.class, Class.forName("org.apache.spark.sql.types.DataType"))
        .invoke(null, function, booleanType);
  }

  /** In SQL the argument comes as it is, and not in a wire type. */
  private Boolean callWithAnyInteger(Object key) throws Exception {
    if (key instanceof Integer || key instanceof Short || key instanceof Byte) {
      return call(((Number) key).longValue());
    }
    if (key != null && !(key instanceof Long)) {
      String type = key.getClass().getSimpleName();
      throw Errors.forUser("The filter holds integers and got " + type + ": cast it first.");
    }
    return call(key);
  }
}
