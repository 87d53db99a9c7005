package lbfspark.plugin.rules

import java.util.IdentityHashMap

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.{And, Attribute, BoundReference, Expression, Predicate}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources._
import org.apache.spark.sql.types.StructType

/** One listing for all of a query's scans, so that no write lands between a filter and its join. */
final class ListedOnce(private val index: FileIndex) extends FileIndex {
  private lazy val listing = index.listFiles(Nil, Nil)

  override def listFiles(partitionFilters: Seq[Expression], dataFilters: Seq[Expression]): Seq[PartitionDirectory] = {
    val names = partitionSchema.fieldNames
    partitionFilters.filter(_.references.forall(a => names.contains(a.name))).reduceOption(And).fold(listing) { all =>
      val wanted = Predicate.createInterpreted(all.transform {
        case column: Attribute => BoundReference(names.indexOf(column.name), column.dataType, nullable = true)
      })
      listing.filter(folder => wanted.eval(folder.values))
    }
  }

  override def rootPaths: Seq[Path] = index.rootPaths
  override def inputFiles: Array[String] = index.inputFiles
  override def refresh(): Unit = index.refresh()
  override def sizeInBytes: Long = index.sizeInBytes
  override def partitionSchema: StructType = index.partitionSchema

  private lazy val versions = listing.flatMap(_.files).map(f => (f.getPath, f.getLen, f.getModificationTime)).toSet

  // Spark's own indexes are equal by path, even if one was listed before a write and one after.
  override def equals(other: Any): Boolean = other match {
    case that: ListedOnce => (this eq that) || index == that.index && versions == that.versions
    case _ => false
  }

  override def hashCode: Int = index.hashCode
}

object ListedOnce {
  private val known = Set[Class[_]](classOf[InMemoryFileIndex], classOf[CatalogFileIndex])

  def everywhere(plan: LogicalPlan): LogicalPlan = {
    val made = new IdentityHashMap[FileIndex, ListedOnce]()
    plan.transformUpWithSubqueries { case table: LogicalRelation =>
      table.relation match {
        case files: HadoopFsRelation if known(files.location.getClass) =>
          made.putIfAbsent(files.location, new ListedOnce(files.location))
          table.copy(relation = files.copy(location = made.get(files.location))(files.sparkSession))
        case _ => table
      }
    }
  }
}
