import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.Arrays;
import java.util.function.LongSupplier;
import lbfspark.file.Prober;
import lbfspark.plugin.filters.*;
import lbfspark.tables.*;
import org.apache.spark.sql.catalyst.expressions.XXH64;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.sql.execution.vectorized.OnHeapColumnVector;
import org.apache.spark.sql.types.*;
import org.apache.spark.sql.vectorized.*;
import org.apache.spark.util.sketch.BloomFilter;
import scala.Option;

/**
 * Arguments: exact, keyed or built; long or text; the keys; the queries; and for a built filter its
 * file and secret reference. Prints median ns a key: ours in batches, ours by the row, and Spark's.
 * Each contender reads the queries from a scan's column batches. Ours is the plugin's own code.
 */
public class ProbeBench {
  private static final int ROWS = 4096;

  public static void main(String[] args) throws Exception {
    boolean isText = args[1].equals("text");
    DataType[] kinds = {isText ? DataTypes.StringType : DataTypes.LongType};
    long[] keys = longs(args[2]);
    ColumnarBatch[] members = batches(keys, kinds[0]);
    ColumnarBatch[] queries = batches(longs(args[3]), kinds[0]);
    BloomFilter theirs = BloomFilter.create(keys.length, 0.01);
    for (ColumnarBatch batch : members) {
      for (int row = 0; row < batch.numRows(); row++) {
        theirs.putLong(forSpark(batch.column(0), row, isText));
      }
    }
    Membership ours =
        args[0].equals("built")
            ? new lbfspark.plugin.stored.FileMembership(
                new Prober(Files.readAllBytes(Paths.get(args[4])), args[5]), kinds)
            : args[0].equals("exact") ? exact(keys, kinds) : keyed(members, keys.length, kinds);
    SQLMetric rows = new SQLMetric("sum", 0);
    Tester tester = new JoinTester(ours, Option.empty(), rows, rows);
    Verdicts verdicts = new Verdicts(tester, new int[] {0}, kinds);
    LongSupplier[] contenders = {
      () -> inBatches(verdicts, queries),
      () -> byRow(tester, queries, isText),
      () -> bySpark(theirs, queries, isText)
    };

    int rounds = 15;
    double[][] nanos = new double[contenders.length][rounds];
    long[] found = new long[contenders.length];
    for (int round = 0; round < rounds; round++) {
      for (int each = 0; each < contenders.length; each++) {
        long start = System.nanoTime();
        found[each] = contenders[each].getAsLong();
        nanos[each][round] = (double) (System.nanoTime() - start) / queries.length / ROWS;
      }
    }
    if (found[0] != found[1] || found[2] == 0) {
      throw new IllegalStateException("The verdicts differ: " + Arrays.toString(found));
    }
    for (double[] times : nanos) {
      Arrays.sort(times);
      System.out.println(times[rounds / 2]);
    }
  }

  private static long inBatches(Verdicts verdicts, ColumnarBatch[] queries) {
    long found = 0;
    for (ColumnarBatch batch : queries) {
      verdicts.turnTo(batch);
      for (int row = 0, rows = batch.numRows(); row < rows; row++) {
        found += verdicts.getBoolean(row) ? 1 : 0;
      }
    }
    return found;
  }

  private static long byRow(Tester tester, ColumnarBatch[] queries, boolean isText) {
    long found = 0;
    for (ColumnarBatch batch : queries) {
      ColumnVector column = batch.column(0);
      for (int row = 0, rows = batch.numRows(); row < rows; row++) {
        if (isText) {
          tester.get().accept(column.getUTF8String(row));
        }
        found += (isText ? tester.getAsBoolean() : tester.test(column.getLong(row))) ? 1 : 0;
      }
    }
    return found;
  }

  private static long bySpark(BloomFilter filter, ColumnarBatch[] queries, boolean isText) {
    long found = 0;
    for (ColumnarBatch batch : queries) {
      ColumnVector column = batch.column(0);
      for (int row = 0, rows = batch.numRows(); row < rows; row++) {
        found += filter.mightContainLong(forSpark(column, row, isText)) ? 1 : 0;
      }
    }
    return found;
  }

  /** Spark hashes an integer too, but here it gets that for free. */
  private static long forSpark(ColumnVector column, int row, boolean isText) {
    return isText ? XXH64.hashUTF8String(column.getUTF8String(row), 42) : column.getLong(row);
  }

  private static Membership exact(long[] keys, DataType[] kinds) {
    return new ExactFilter(held(new Islands(new long[][] {keys}).toBitmaps())).open(kinds);
  }

  private static Membership keyed(ColumnarBatch[] members, int count, DataType[] kinds) {
    KeyDigester prf = new KeyDigester(kinds, new byte[16]);
    long[] table = new long[(int) BlockBloom.words(count, 0.01)];
    for (ColumnarBatch batch : members) {
      for (int row = 0; row < batch.numRows(); row++) {
        prf.read(batch.getRow(row));
        BlockBloom.add(table, prf.digest());
      }
    }
    return new KeyedMembership(table, prf, Option.empty());
  }

  private static <A> Table<A> held(A value) {
    return new Table<>(new scala.util.Left<>(value));
  }

  /** As text, a key is 32 hexadecimal digits. */
  private static ColumnarBatch[] batches(long[] values, DataType kind) {
    ColumnarBatch[] batches = new ColumnarBatch[(values.length + ROWS - 1) / ROWS];
    for (int at = 0; at < batches.length; at++) {
      int rows = Math.min(ROWS, values.length - at * ROWS);
      OnHeapColumnVector column = new OnHeapColumnVector(rows, kind);
      for (int row = 0; row < rows; row++) {
        long value = values[at * ROWS + row];
        if (kind == DataTypes.LongType) {
          column.putLong(row, value);
        } else {
          column.putByteArray(row, java.util.HexFormat.of().toHexDigits(value).repeat(2).getBytes());
        }
      }
      batches[at] = new ColumnarBatch(new ColumnVector[] {column}, rows);
    }
    return batches;
  }

  private static long[] longs(String path) throws Exception {
    ByteBuffer bytes = ByteBuffer.wrap(Files.readAllBytes(Paths.get(path)));
    long[] values = new long[bytes.capacity() / 8];
    bytes.order(ByteOrder.LITTLE_ENDIAN).asLongBuffer().get(values);
    return values;
  }
}
