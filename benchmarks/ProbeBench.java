import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.Arrays;
import lbfspark.file.Prober;
import org.apache.spark.util.sketch.BloomFilter;

/** Arguments: filter, secret reference, keys, queries. Prints median ns a key: ours, Spark's. */
public class ProbeBench {
  public static void main(String[] args) throws Exception {
    Prober ours = new Prober(Files.readAllBytes(Paths.get(args[0])), args[1]);
    long[] keys = longs(args[2]);
    long[] queries = longs(args[3]);
    BloomFilter theirs = BloomFilter.create(keys.length, 0.01);
    for (long key : keys) {
      theirs.putLong(key);
    }
    int rounds = 9;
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
    // Printing the count keeps the compiler from dropping the loops.
    System.out.println(nanos[0][rounds / 2] + " " + nanos[1][rounds / 2] + " " + found);
  }

  private static long countOurs(Prober filter, long[] queries) throws Exception {
    long found = 0;
    for (long query : queries) {
      found += filter.containsLong(query) ? 1 : 0;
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

  private static long[] longs(String path) throws Exception {
    ByteBuffer bytes = ByteBuffer.wrap(Files.readAllBytes(Paths.get(path)));
    long[] values = new long[bytes.capacity() / 8];
    bytes.order(ByteOrder.LITTLE_ENDIAN).asLongBuffer().get(values);
    return values;
  }
}
