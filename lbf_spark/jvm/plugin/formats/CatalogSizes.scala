package lbfspark.plugin.formats

import scala.util.Try

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.catalog.{
  CatalogTable, CatalogTablePartition, HiveTableRelation
}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.datasources.{LogicalRelation, PartitioningUtils}
import org.apache.spark.sql.internal.SQLConf

/**
 * Spark knows no size for a partitioned catalog table that nobody has analysed. Listing all of a
 * large one could cost more than its scan, which may be pruned. So this lists a few partitions.
 */
object CatalogSizes {
  private val Sampled = 6
  private val known = TreeNodeTag[Option[BigInt]]("lbf_bytes")

  /** Of the files that a scan of this leaf reads. None if nothing tells. */
  def bytesOf(leaf: LogicalPlan): Option[BigInt] =
    if (leaf.stats.sizeInBytes < SQLConf.get.defaultSizeInBytes) Some(leaf.stats.sizeInBytes)
    else
      leaf.getTagValue(known).getOrElse {
        val bytes = Try(estimated(leaf)).getOrElse(None)
        leaf.setTagValue(known, bytes)
        bytes
      }

  private def estimated(leaf: LogicalPlan): Option[BigInt] = leaf match {
    case files: LogicalRelation => files.catalogTable.flatMap(ofTable)
    case hive: HiveTableRelation =>
      hive.prunedPartitions.map(from(_)(identity)).orElse(ofTable(hive.tableMeta))
    case _ => None
  }

  private def ofTable(table: CatalogTable): Option[BigInt] =
    Some(table.identifier).filter(_ => table.partitionColumnNames.nonEmpty).map { name =>
      val catalog = SparkSession.active.sessionState.catalog
      from(catalog.listPartitionNames(name))(partition =>
        catalog.getPartition(name, PartitioningUtils.parsePathFragment(partition)))
    }

  private def from[A](all: Seq[A])(describe: A => CatalogTablePartition): BigInt = {
    val (count, conf) = (all.size.min(Sampled), SparkSession.active.sessionState.newHadoopConf())
    val sizes = (0 until count).flatMap(at =>
      Try {
        val folder = new Path(describe(all((2 * at + 1) * all.size / (2 * count))).location)
        BigInt(folder.getFileSystem(conf).listStatus(folder).map(_.getLen).sum)
      }.toOption)
    if (all.isEmpty) 0 else sizes.sum * all.size / sizes.size
  }
}
