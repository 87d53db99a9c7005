package lbfspark.plugin.formats

import java.nio.charset.StandardCharsets.UTF_8
import java.util.TimeZone

import scala.collection.mutable

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.orc._
import org.apache.orc.TypeDescription.Category
import org.apache.orc.impl.SchemaEvolution
import org.apache.spark.SPARK_VERSION
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, Literal}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources.{
  FileFormat, HadoopFsRelation, LogicalRelation, PartitionedFile
}
import org.apache.spark.sql.execution.datasources.orc.OrcFileFormat
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.skipping._

/** Holds the keys against stripes, and leaves the row groups in them to ORC's reader. */
object Orc extends FooterTable("orc", classOf[OrcFileFormat]) with PartReader {
  private val MostRanges = 128

  // Older readers keep a file's predicate in a configuration that all of an executor's tasks share,
  // so one file's ranges would reach other files. There, only whole splits are skipped.
  private val ReaderTakesRanges = SPARK_VERSION.startsWith("4.3.")

  // ORC converts nearly any stored type to the one asked for, but its statistics are of the stored
  // one. Not timestamps, which are stored as local times, so that two instants of a repeated hour
  // look alike. Not decimals, whose statistics some writers round.
  private val StoredTypes = Map[DataType, Category](
    ShortType -> Category.SHORT,
    IntegerType -> Category.INT,
    LongType -> Category.LONG,
    DateType -> Category.DATE,
    StringType -> Category.STRING)

  override protected val knownSettings: Seq[String] =
    Seq("compress", "stripe.", "block.", "row.index.", "create.index", "bloom.filter.", "write.") ++
      Seq("dictionary.", "mergeSchema", "enableVectorizedReader", "enableNested", "columnar")

  override protected def settingsOfValues(kind: DataType): Seq[String] = Nil

  /** Hive's files are read by position, and a stored time is converted to any type by the zone. */
  override private[formats] def decoding(files: HadoopFsRelation, column: Attribute) =
    super
      .decoding(files, column)
      .map(_ :+ s"${files.dataSchema.fieldIndex(column.name)}" :+ TimeZone.getDefault.getID)

  override protected def schemaFor(all: StructType, wanted: Set[String]): Seq[StructField] =
    all.take(all.lastIndexWhere(field => wanted(field.name)) + 1)

  /**
   * A job that lacks an encrypted column's key reads its mask. A timestamp is stored as a local
   * time, which each executor reads in its own zone.
   */
  override private[formats] def isReadAlike(
      files: HadoopFsRelation,
      path: Path,
      columns: Seq[StructField],
      conf: => Configuration): Boolean = {
    val file = OrcFile.createReader(path, OrcFile.readerOptions(conf))
    try {
      val (names, types) = (file.getSchema.getFieldNames, file.getSchema.getChildren)
      def mayBeRead(at: Int) = columns.exists(column =>
        column.name.equalsIgnoreCase(names.get(at)) ||
          names.get(at).startsWith("_col") && files.dataSchema.fieldIndex(column.name) == at)
      val stored = (0 until names.size).filter(mayBeRead).map(types.get)
      def isEncrypted(column: TypeDescription) = file.getEncryptionVariants.exists(variant =>
        variant.getRoot.getId <= column.getMaximumId && variant.getRoot.getMaximumId >= column.getId)
      !SchemaEvolution.checkAcidSchema(file.getSchema) &&
      !columns.exists(_.dataType == TimestampType) &&
      !stored.exists(column => isEncrypted(column) || column.toString.contains("timestamp"))
    } finally file.close()
  }

  override protected def wrap(by: FooterSkipping): FileFormat =
    new OrcFileFormat with SkippingFileFormat { override def skipping: FooterSkipping = by }

  override private[formats] def inBlocks(
      format: FileFormat,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): FileFormat = new OrcFileFormat with BlockReadingFormat {
    override def inner: FileFormat = format
    override def reading: BlockReading = BlockReading(Orc, wanted, metrics)
  }

  /** Spark's reader of ORC gives no row numbers. So no file is split, and its rows are counted. */
  override def numbered(stored: LogicalPlan): Option[(LogicalPlan, Expression)] = {
    val whole = new OrcFileFormat {
      override def isSplitable(session: SparkSession, options: Map[String, String], at: Path) =
        false
    }
    val files = relation(stored).copy(fileFormat = whole)(relation(stored).sparkSession)
    Some((stored.asInstanceOf[LogicalRelation].copy(relation = files), Literal(null, LongType)))
  }

  override def groupsOf(split: PartitionedFile, conf: Configuration): Seq[RowGroup] = {
    val file = OrcFile.createReader(split.toPath, OrcFile.readerOptions(conf))
    try {
      val stripes = file.getStripes.toArray(Array[StripeInformation]()).toVector
      for {
        (stripe, firstRow) <- stripes.zip(stripes.scanLeft(0L)(_ + _.getNumberOfRows))
        if stripe.getOffset >= split.start && stripe.getOffset < split.start + split.length
      } yield RowGroup(firstRow, stripe.getNumberOfRows, stripe.getOffset, stripe.getLength)
    } finally file.close()
  }

  override private[formats] def compares(kind: DataType): Boolean = StoredTypes.contains(kind)

  override def survey(
      split: PartitionedFile,
      conf: Configuration,
      all: Seq[ColumnFilter]): Survey = {
    val file = OrcFile.createReader(split.toPath, OrcFile.readerOptions(conf))
    try {
      val (stripes, statistics) = (file.getStripes, file.getStripeStatistics)
      val own = (0 until stripes.size).filter { at =>
        val offset = stripes.get(at).getOffset
        offset >= split.start && offset < split.start + split.length
      }
      val findings = for {
        filter <- all if statistics.size == stripes.size && isOrderedAsSpark(filter)
        id <- columnId(file, filter)
        extents = own.flatMap(at =>
          extentOf(statistics.get(at).getColumnStatistics, id, stripes.get(at).getNumberOfRows))
        if extents.size == own.size
      } yield finding(filter, extents)
      Survey(own.map(stripes.get(_).getLength), findings)
    } finally file.close()
  }

  /** The stored column that Spark reads for this one, if it is sure to go by the name. */
  private def columnId(file: Reader, filter: ColumnFilter): Option[Int] = {
    val schema = file.getSchema
    val names = schema.getFieldNames.toArray(Array[String]())
    // Hive's files, with names such as _col0, and its transactional ones are read by position.
    val isByName = !names.exists(_.startsWith("_col")) && !SchemaEvolution.checkAcidSchema(schema)
    val isPlain = file.getWriterVersion.includes(OrcFile.WriterVersion.HIVE_8732) &&
      file.getEncryptionVariants.isEmpty && names.count(_.equalsIgnoreCase(filter.name)) == 1
    Some(names.indexOf(filter.name))
      .filter(_ >= 0 && isByName && isPlain)
      .map(schema.getChildren.get)
      .collect { case stored if stored.getCategory == StoredTypes(filter.dataType) => stored.getId }
  }

  /** ORC's libraries order text as Java or C does, which agree with Spark for ASCII with no NUL. */
  private def isOrderedAsSpark(filter: ColumnFilter) = filter.dataType != StringType ||
    filter.domain.spans.forall(span =>
      Seq(span.low, span.high).forall(_.asInstanceOf[Array[Byte]].forall(_ > 0)))

  /** With no index, a writer leaves statistics that count nothing, not even the stripe's rows. */
  private def extentOf(columns: Array[ColumnStatistics], id: Int, rows: Long): Option[Extent] = {
    val known = columns(id)
    def isExact(text: String) = text != null && !text.contains(0xfffd.toChar)
    if (columns.head.getNumberOfValues != rows) None
    else if (known.getNumberOfValues == 0)
      Some(Extent(None, hasNulls = true)).filter(_ => known.hasNull)
    else
      Some(known)
        .collect {
          case number: IntegerColumnStatistics => Span(number.getMinimum, number.getMaximum)
          case day: DateColumnStatistics => Span(day.getMinimumDayOfEpoch, day.getMaximumDayOfEpoch)
          case text: StringColumnStatistics
              if isExact(text.getMinimum) && isExact(text.getMaximum) =>
            Span(text.getMinimum.getBytes(UTF_8), text.getMaximum.getBytes(UTF_8))
        }
        .filter(span => Span.order.lteq(span.low, span.high))
        .map(span => Extent(Some(span), known.getNumberOfValues < rows))
  }

  private def finding(filter: ColumnFilter, stripes: Seq[Extent]): Finding = {
    filter.noteDisorder(stripes)
    val met = mutable.BitSet()
    for (values <- Span.union(stripes.flatMap(_.values))) met ++= filter.domain.meeting(values)
    def ranges = RangePredicate.of(filter, met.toVector.map(filter.domain(_)), MostRanges)
    val shares = stripes.map(stripe => if (filter.meets(stripe)) 0.0 else 1.0)
    Finding(shares, if (ReaderTakesRanges) ranges.map(_.inNoGap) else None)
  }
}
