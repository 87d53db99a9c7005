package lbfspark.model;

import java.util.Arrays;
import java.util.stream.LongStream;
import lbfspark.common.Sorted;

/** Picks a row's region. Twin of filter/learning/routing.py. */
public final class Router {
  private final Term[] terms;
  private final long[] thresholds;
  // When the score is steps over the first column, one search goes straight to the region.
  private long[] cuts;
  private byte[] regionOfStep;

  public Router(Term[] terms, long[] thresholds) {
    this.terms = terms;
    this.thresholds = thresholds;
    if (terms.length == 1 && terms[0] instanceof Term.Steps) {
      Term.Steps steps = (Term.Steps) terms[0];
      if (steps.column == 0) {
        flatten(steps);
      }
    }
  }

  private void flatten(Term.Steps steps) {
    cuts = new long[steps.cuts.length];
    regionOfStep = new byte[steps.values.length];
    regionOfStep[0] = (byte) regionOf(steps.values[0]);
    int kept = 0;
    for (int i = 0; i < steps.cuts.length; i++) {
      int region = regionOf(steps.values[i + 1]);
      if (region != regionOfStep[kept]) {
        cuts[kept++] = steps.cuts[i];
        regionOfStep[kept] = (byte) region;
      }
    }
    cuts = Arrays.copyOf(cuts, kept);
  }

  public int route(long[] numbers, byte[][] strings) {
    if (thresholds.length == 0) {
      return 0;
    }
    if (cuts != null) {
      return regionOfStep[Sorted.countBelow(cuts, numbers[0])];
    }
    long score = 0;
    for (Term term : terms) {
      score += term.score(numbers, strings);
    }
    return regionOf(score);
  }

  /** For a filter whose only column is an integer. */
  public void routeAll(long[] keys, int length, long[] regions) {
    if (cuts != null) {
      Sorted.countBelowEach(cuts, keys, length, regions);
      for (int at = 0; at < length; at++) {
        regions[at] = regionOfStep[(int) regions[at]];
      }
    } else {
      long[] numbers = new long[1];
      for (int at = 0; at < length; at++) {
        numbers[0] = keys[at];
        regions[at] = route(numbers, null);
      }
    }
  }

  /** The lowest and highest first column of each span that can lead to one of these regions. */
  public LongStream spansOf(boolean[] regions) {
    LongStream.Builder spans = LongStream.builder();
    if (cuts != null) {
      for (int step = 0; step <= cuts.length; step++) {
        if (regions[regionOfStep[step]]) {
          spans.add(step == 0 ? Long.MIN_VALUE : cuts[step - 1]);
          spans.add(step == cuts.length ? Long.MAX_VALUE : cuts[step]);
        }
      }
    } else if (regions.length > 1 || regions[0]) {
      spans.add(Long.MIN_VALUE).add(Long.MAX_VALUE);
    }
    return spans.build();
  }

  private int regionOf(long score) {
    return Sorted.countBelow(thresholds, score + 1);
  }
}
