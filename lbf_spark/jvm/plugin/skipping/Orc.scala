package lbfspark.plugin.skipping

import org.apache.hadoop.conf.Configuration
import org.apache.orc.OrcFile
import org.apache.orc.TypeDescription.Category
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, PartitionedFile}
import org.apache.spark.sql.execution.datasources.orc.OrcFileFormat
import org.apache.spark.sql.sources.Filter
import org.apache.spark.sql.types._
import org.apache.spark.util.SerializableConfiguration

/**
 * ORC converts nearly any stored type to the one asked for, but compares a range with what is
 * stored. So each task looks at its file's schema, and uses the ranges only if the stored type is
 * listed here.
 */
private[skipping] object Orc {
  // Not timestamps, which are stored as local times, so that two instants of a repeated hour look
  // alike.
  private val StoredTypes = Map[DataType, Set[Category]](
    ShortType -> Set(Category.SHORT),
    IntegerType -> Set(Category.INT),
    LongType -> Set(Category.LONG),
    DateType -> Set(Category.DATE))

  def compares(files: HadoopFsRelation, column: Attribute): Boolean =
    files.fileFormat.getClass == classOf[OrcFileFormat] && StoredTypes.contains(column.dataType)

  def skipping(files: HadoopFsRelation, offers: Seq[Offer]): HadoopFsRelation =
    files.copy(fileFormat = new SkippingFormat(offers))(files.sparkSession)

  private type Reader = PartitionedFile => Iterator[InternalRow]

  private final class SkippingFormat(@transient private val offers: Seq[Offer])
      extends OrcFileFormat {
    override def buildReaderWithPartitionValues(
        session: SparkSession,
        dataSchema: StructType,
        partitionSchema: StructType,
        requiredSchema: StructType,
        filters: Seq[Filter],
        options: Map[String, String],
        hadoopConf: Configuration): Reader = {
      def reader(pushed: Seq[Filter]) = new OrcFileFormat().buildReaderWithPartitionValues(
        session,
        dataSchema,
        partitionSchema,
        requiredSchema,
        pushed,
        options,
        new Configuration(hadoopConf))
      val (whole, ranged) = (reader(filters), reader(filters ++ offers.map(_.sourceFilter)))
      val conf = session.sparkContext.broadcast(new SerializableConfiguration(hadoopConf))
      val columns = offers.map(offer => offer.column.name -> offer.column.dataType).toList
      file => if (stores(file, conf.value.value, columns)) ranged(file) else whole(file)
    }
  }

  private def stores(
      file: PartitionedFile,
      conf: Configuration,
      columns: Seq[(String, DataType)]): Boolean =
    !conf.getBoolean("orc.force.positional.evolution", false) && {
      val reader = OrcFile.createReader(file.toPath, OrcFile.readerOptions(conf))
      val schema =
        try reader.getSchema
        finally reader.close()
      columns.forall { case (name, kind) =>
        val at = schema.getFieldNames.indexOf(name)
        at >= 0 && StoredTypes(kind)(schema.getChildren.get(at).getCategory)
      }
    }
}
