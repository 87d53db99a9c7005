import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.Random;
import java.util.function.LongPredicate;
import lbfspark.common.Buffers;
import lbfspark.plugin.filters.*;
import lbfspark.tables.*;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.sql.types.DataType;
import org.apache.spark.util.sketch.BloomFilter;

/** Argument: exact or keyed. Prints median ns a key for 1M keys: the plugin's tester, Spark's. */
public class PluginProbeBench {
  public static void main(String[] args) {
    boolean isExact = args[0].equals("exact");
    Random random = new Random(0);
    long range = isExact ? 20_000_000 : Long.MAX_VALUE;
    long[] keys = random.longs(1_000_000, 0, range).toArray();
    long[] queries = random.longs(2_000_000, 0, range).toArray();
    for (int i = 0; !isExact && i < queries.length; i += 20) {
      queries[i] = keys[random.nextInt(keys.length)];
    }
    BloomFilter theirs = BloomFilter.create(keys.length, 0.01);
    Arrays.stream(keys).forEach(theirs::putLong);
    SQLMetric rows = new SQLMetric("sum", 0);
    LongPredicate ours = new Tester(isExact ? exact(keys) : keyed(keys), scala.Option.empty(), rows, rows);

    int rounds = 15;
    double[][] nanos = new double[2][rounds];
    long found = 0;
    for (int round = 0; round < rounds; round++) {
      long start = System.nanoTime();
      found += countOurs(ours, queries);
      long middle = System.nanoTime();
      found += countTheirs(theirs, queries);
      nanos[0][round] = (double) (middle - start) / queries.length;
      nanos[1][round] = (double) (System.nanoTime() - middle) / queries.length;
    }
    Arrays.sort(nanos[0]);
    Arrays.sort(nanos[1]);
    System.out.println(nanos[0][rounds / 2] + " " + nanos[1][rounds / 2] + " " + found);
  }

  private static Membership exact(long[] keys) {
    ByteBuffer file = Buffers.littleEndian(new Islands(new long[][] {keys}).toBitmaps());
    ExactSet set = new ExactSet(file);
    return key -> set.contains(file, key);
  }

  private static Membership keyed(long[] keys) {
    KeyDigester prf = new KeyDigester(new DataType[0], new byte[16]);
    long[] table = new long[(int) BlockBloom.words(keys.length, 0.01)];
    Arrays.stream(keys).forEach(key -> BlockBloom.add(table, prf.digest(key)));
    return key -> BlockBloom.contains(table, prf.digest(key));
  }

  private static long countOurs(LongPredicate filter, long[] queries) {
    long found = 0;
    for (long query : queries) {
      found += filter.test(query) ? 1 : 0;
    }
    return found;
  }

  private static long countTheirs(BloomFilter filter, long[] queries) {
    long found = 0;
    for (long query : queries) {
      found += filter.mightContainLong(query) ? 1 : 0;
    }
    return found;
  }
}
