package lbfspark.model;

import java.util.Arrays;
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

  private int regionOf(long score) {
    return Sorted.countBelow(thresholds, score + 1);
  }
}
