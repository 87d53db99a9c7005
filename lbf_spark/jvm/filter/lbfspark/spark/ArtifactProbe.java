package lbfspark.spark;

import java.io.IOException;
import java.lang.ref.SoftReference;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import lbfspark.crypto.Secrets;
import lbfspark.file.Prober;
import org.apache.spark.sql.api.java.UDF2;

/** The UDF on Spark Connect, where the filter is a resource named by the first argument. */
public final class ArtifactProbe implements UDF2<Long, Object, Boolean> {
  private static final long serialVersionUID = 1;
  // Connect never says when a filter is done with, so the garbage collector decides.
  private static final Map<Long, SoftReference<byte[]>> FILES = new HashMap<>();

  // One instance serves every filter in a task.
  private transient Loaded loaded;

  @Override
  public Boolean call(Long id, Object key) throws Exception {
    Loaded first = loaded;
    for (Loaded each = first; each != null; each = each.next) {
      if (each.id == id && each.prober.isMine()) {
        return each.prober.contains(key);
      }
    }
    String ticket = new String(Secrets.resource(id + ".ticket"), StandardCharsets.UTF_8);
    Prober prober = new Prober(file(id), ticket);
    loaded = new Loaded(id, prober, first);
    return prober.contains(key);
  }

  private static synchronized byte[] file(long id) throws IOException {
    FILES.values().removeIf(reference -> reference.get() == null);
    byte[] data = FILES.containsKey(id) ? FILES.get(id).get() : null;
    if (data == null) {
      data = Secrets.resource(id + ".lbf");
      FILES.put(id, new SoftReference<>(data));
    }
    return data;
  }

  private static final class Loaded {
    final long id;
    final Prober prober;
    final Loaded next;

    Loaded(long id, Prober prober, Loaded next) {
      this.id = id;
      this.prober = prober;
      this.next = next;
    }
  }
}
