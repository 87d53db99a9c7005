package lbfspark.file;

import java.security.GeneralSecurityException;
import lbfspark.common.Errors;
import lbfspark.crypto.CmacBatch;
import lbfspark.tables.ExactSet;
import org.apache.spark.sql.Row;

/** For a build: gives each key its digest and its backup, up to CmacBatch.SIZE keys at once. */
public final class Placer {
  private final Prober prober;
  private final CmacBatch[] regions;

  public interface Sink {
    void accept(int backup, long low, long high);
  }

  public Placer(Prober prober) {
    this.prober = prober;
    regions = new CmacBatch[prober.layout.regions];
    for (int region = 0; region < regions.length; region++) {
      regions[region] = new CmacBatch(prober.prfs[region]);
    }
  }

  public int backupCount() {
    return prober.layout.backups.length;
  }

  /** A key that an exact stretch holds needs no backup, and is left out. */
  public void queue(Row row) throws GeneralSecurityException {
    if (!prober.load(row)) {
      throw Errors.forUser("A NULL reached the key encoder, which would misread it.");
    }
    if (prober.findExactly() == ExactSet.OUTSIDE) {
      if (!prober.encode()) {
        throw Errors.forUser("A key is longer than the limit: filter on a shorter column.");
      }
      regions[prober.route()].add(prober.message, prober.message.position());
    }
  }

  public void placeQueued(Sink sink) throws GeneralSecurityException {
    for (int region = 0; region < regions.length; region++) {
      CmacBatch tags = regions[region];
      for (int at = 0, count = tags.run(); at < count; at++) {
        int backup = prober.layout.backupIndex(region, tags.highs[at]);
        sink.accept(backup, tags.lows[at], tags.highs[at]);
      }
    }
  }
}
