import java.io.File;
import java.io.FileOutputStream;
import java.io.OutputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** HDFS and YARN on loopback, until standard input ends. Argument: a folder for their settings. */
public class MiniCluster {
  public static void main(String[] args) {
    try {
      serve(args[0]);
    } catch (Throwable error) {
      error.printStackTrace();
    }
    System.exit(0); // Hadoop's threads would keep the process alive.
  }

  private static void serve(String home) throws Exception {
    Configuration conf = new YarnConfiguration();
    conf.set("hadoop.tmp.dir", home + "/tmp");
    for (String server : new String[] {"yarn.resourcemanager", "yarn.nodemanager"}) {
      conf.set(server + ".hostname", "localhost");
      conf.set(server + ".bind-host", "127.0.0.1");
    }
    conf.set("yarn.nodemanager.vmem-check-enabled", "false");
    conf.set("yarn.nodemanager.pmem-check-enabled", "false");
    conf.set("yarn.nodemanager.disk-health-checker.enable", "false");
    conf.set("yarn.resourcemanager.nodemanagers.heartbeat-interval-ms", "200");
    conf.set("yarn.scheduler.capacity.maximum-am-resource-percent", "1");
    conf.set("yarn.scheduler.capacity.root.queues", "default");
    conf.set("yarn.scheduler.capacity.root.default.capacity", "100");
    // As on a real cluster, where a container's user can't write to its home
    conf.set("yarn.nodemanager.user-home-dir", "/dev/null");

    MiniDFSCluster hdfs = new MiniDFSCluster.Builder(conf, new File(home, "hdfs")).build();
    hdfs.waitActive();
    MiniYARNCluster yarn = new MiniYARNCluster("yarn", 1, 1, 1);
    yarn.init(conf);
    yarn.start();
    yarn.waitForNodeManagersToConnect(60_000);

    Configuration client = new Configuration(false);
    String[] shared = {
      "fs.defaultFS", "yarn.resourcemanager.address", "yarn.resourcemanager.scheduler.address"
    };
    for (String name : shared) {
      client.set(name, yarn.getConfig().get(name));
    }
    client.set("dfs.replication", "1");
    for (String file : new String[] {"core-site.xml", "yarn-site.xml"}) {
      try (OutputStream out = new FileOutputStream(new File(home + "/conf", file))) {
        client.writeXml(out);
      }
    }
    System.out.println("ready");
    System.in.read();
    yarn.stop();
    hdfs.shutdown();
  }
}
