package lbfspark.model;

import java.nio.ByteBuffer;
import lbfspark.common.Errors;
import lbfspark.common.Sorted;

/** Twins of filter/learning/models. Column i is numbers[i] or strings[i], by its type. */
public abstract class Term {
  abstract long score(long[] numbers, byte[][] strings);

  public static Term read(int code, ByteBuffer payload) {
    switch (code) {
      case 1:
        return new Steps(payload);
      case 2:
        return new Forest(payload);
      case 3:
        return new Ngrams(payload);
      default:
        throw Errors.forUser("This filter's model needs Python: use engine=\"pandas\".");
    }
  }

  /** Each item takes a byte at least, so a false count can't claim much memory. */
  private static int count(ByteBuffer payload) {
    int count = payload.getInt();
    Errors.require(count >= 0 && count <= payload.remaining(), "a model's size");
    return count;
  }

  static final class Steps extends Term {
    final int column;
    final long[] cuts;
    final short[] values;

    Steps(ByteBuffer payload) {
      column = payload.get();
      cuts = new long[count(payload)];
      long cut = 0;
      for (int i = 0; i < cuts.length; i++) {
        cut += payload.getLong();
        cuts[i] = cut;
      }
      values = new short[cuts.length + 1];
      payload.asShortBuffer().get(values);
    }

    @Override
    long score(long[] numbers, byte[][] strings) {
      return values[Sorted.countBelow(cuts, numbers[column])];
    }
  }

  static final class Forest extends Term {
    private final int[] roots;
    private final byte[] column; // -1 for a leaf
    private final int[] skip;
    private final long[] value;

    Forest(ByteBuffer payload) {
      roots = new int[count(payload)];
      column = new byte[count(payload)];
      skip = new int[column.length];
      value = new long[column.length];
      for (int i = 0; i < roots.length; i++) {
        roots[i] = payload.getInt();
      }
      payload.get(column);
      for (int i = 0; i < skip.length; i++) {
        skip[i] = payload.getInt();
        Errors.require(column[i] < 0 || skip[i] > 0, "a tree's shape");
      }
      payload.asLongBuffer().get(value);
    }

    @Override
    long score(long[] numbers, byte[][] strings) {
      long total = 0;
      for (int root : roots) {
        int node = root;
        while (column[node] >= 0) {
          node += numbers[column[node]] > value[node] ? skip[node] : 1;
        }
        total += value[node];
      }
      return total;
    }
  }

  static final class Ngrams extends Term {
    private static final int MAX_BYTES = 256;
    private final int column;
    private final int shift;
    private final byte[] weights;

    Ngrams(ByteBuffer payload) {
      column = payload.get();
      int tableBits = payload.get();
      Errors.require(tableBits > 0 && tableBits < 31, "a model's size");
      Errors.require(1 << tableBits <= payload.remaining(), "a model's size");
      shift = 32 - tableBits;
      weights = new byte[1 << tableBits];
      payload.get(weights);
    }

    @Override
    long score(long[] numbers, byte[][] strings) {
      byte[] text = strings[column];
      int window = 0;
      int total = 0;
      for (int i = 0, end = Math.min(text.length, MAX_BYTES); i < end; i++) {
        window = window << 8 | text[i] & 0xFF;
        total += endingAt(window);
      }
      return total + endingAt(window << 8);
    }

    private int endingAt(int window) {
      return weight(window & 0xFF, 1) + weight(window & 0xFFFFFF, 3) + weight(window, 4);
    }

    private int weight(int gram, int order) {
      return weights[(gram + (order << 28)) * 0x9E3779B1 >>> shift];
    }
  }
}
