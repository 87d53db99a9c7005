package lbfspark.plugin.formats

import java.math.BigInteger
import java.nio.{ByteBuffer, ByteOrder}
import java.util.Collections

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.parquet.filter2.compat.{FilterCompat, RowGroupFilter}
import org.apache.parquet.filter2.compat.RowGroupFilter.FilterLevel
import org.apache.parquet.filter2.predicate.{FilterApi, FilterPredicate}
import org.apache.parquet.hadoop.{ParquetFileReader, ParquetInputFormat}
import org.apache.parquet.hadoop.metadata.{BlockMetaData, ColumnChunkMetaData}
import org.apache.parquet.hadoop.util.HadoopInputFile
import org.apache.parquet.io.api.Binary
import org.apache.parquet.schema.{LogicalTypeAnnotation => Logical, PrimitiveType, Type}
import org.apache.parquet.schema.PrimitiveType.PrimitiveTypeName.{BINARY, INT32, INT64}
import org.apache.parquet.schema.Type.Repetition.REPEATED
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources.{
  DataSourceUtils, FileFormat, HadoopFsRelation, PartitionedFile
}
import org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat
import org.apache.spark.sql.sources
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.skipping._

/** Holds the keys against row groups, pages, dictionaries and Bloom filters. */
object Parquet extends FooterTable("parquet", classOf[ParquetFileFormat]) {
  private val Dictionaries = ParquetInputFormat.DICTIONARY_FILTERING_ENABLED
  private val MostRanges = 256
  private val MostRangesWithDictionaries = 16 // Parquet decodes a dictionary anew for each bound.
  private val LeastWorthSkipping = 0.1
  private val SkippableEncodings =
    Set("PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED", "DELTA_BINARY_PACKED")

  override protected val knownSettings: Seq[String] =
    Seq("compression", "block.", "page.size", "page.row.", "dictionary.page.", "enable.") ++
      Seq("hadoop.vectored.io.", "fs.optimized.committer.") ++
      Seq("writer.", "bloom.filter.", "summary.", "output", "writeLegacyFormat", "fieldId.") ++
      Seq("datetimeRebaseModeIn", "int96", "binaryAsString", "inferTimestampNTZ.", "nanosAsLong") ++
      Seq("mergeSchema", "enableVectorizedReader", "enableNested", "columnarReaderBatchSize") ++
      Seq("stats", "dictionary", "columnindex", "bloom").map(by => s"filter.$by.enabled=true")

  override protected def settingsOfValues(kind: DataType): Seq[String] =
    if (kind == LongType) Seq("legacy.parquet.nanosAsLong")
    else if (!FooterTable.Temporal(kind)) Nil
    else
      Seq("datetimeRebaseModeInRead", "int96RebaseModeInRead", "int96TimestampConversion")
        .map("parquet." + _)

  /**
   * Spark moves a time of the old calendar by its writer's zone. If the file names none, each
   * executor takes its own.
   */
  override private[formats] def isReadAlike(
      files: HadoopFsRelation,
      path: Path,
      columns: Seq[StructField],
      conf: => Configuration): Boolean = !columns.exists(holdsATime) || {
    val file = ParquetFileReader.open(HadoopInputFile.fromPath(path, conf))
    val notes =
      try file.getFileMetaData.getKeyValueMetaData
      finally file.close()
    def mode(kind: String) =
      files.sparkSession.sessionState.conf
        .getConfString(s"spark.sql.parquet.${kind}RebaseModeInRead")
    Seq(
      DataSourceUtils.datetimeRebaseSpec(notes.get(_), mode("datetime")),
      DataSourceUtils.int96RebaseSpec(notes.get(_), mode("int96"))
    ).forall(rebase => rebase.mode.toString != "LEGACY" || rebase.originTimeZone.nonEmpty)
  }

  override private[formats] def inBlocks(
      format: FileFormat,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): FileFormat = new ParquetFileFormat with BlockReadingFormat {
    override def inner: FileFormat = format
    override def reading: BlockReading = BlockReading(ParquetPages, wanted, metrics)
  }

  override def skipsByFields(table: LogicalPlan): Boolean = true

  private def holdsATime(field: StructField): Boolean = field.dataType match {
    case struct: StructType => struct.exists(holdsATime)
    case other => other == TimestampType
  }

  override protected def wrap(by: FooterSkipping): FileFormat =
    new ParquetFileFormat with SkippingFileFormat { override def skipping: FooterSkipping = by }

  override private[formats] def compares(kind: DataType): Boolean = kind match {
    case ShortType | IntegerType | LongType | DateType | TimestampType | _: DecimalType => true
    case _ => kind == StringType
  }

  /** Reads a bound in the statistics, for each allowed pair of a stored type and the type read. */
  private def decoder(
      stored: PrimitiveType,
      read: DataType,
      writer: String): Option[ByteBuffer => Any] = {
    def isInt(bits: Int) = stored.getLogicalTypeAnnotation == Logical.intType(bits, true)
    def isTime(unit: Logical.TimeUnit) =
      stored.getLogicalTypeAnnotation == Logical.timestampType(true, unit)
    def isDecimal(kind: DecimalType) =
      stored.getLogicalTypeAnnotation == Logical.decimalType(kind.scale, kind.precision)
    val number: ByteBuffer => Long = { bound =>
      val bytes = bound.duplicate().order(ByteOrder.LITTLE_ENDIAN)
      if (bytes.remaining == Integer.BYTES) bytes.getInt else bytes.getLong
    }
    val text = (bound: ByteBuffer) => Binary.fromConstantByteBuffer(bound).getBytes
    Some((read, stored.getPrimitiveTypeName, stored.getLogicalTypeAnnotation)).collect {
      case (ShortType | IntegerType, INT32, _) if isInt(16) => number
      case (IntegerType, INT32, note) if note == null || isInt(32) => number
      case (LongType, INT64, note) if note == null || isInt(64) => number
      case (DateType, INT32, note) if note == Logical.dateType => number
      case (TimestampType, INT64, _) if isTime(Logical.TimeUnit.MICROS) => number
      case (TimestampType, INT64, _) if isTime(Logical.TimeUnit.MILLIS) =>
        number.andThen(millis => Span.clamped((BigInt(millis) * 1000).bigInteger))
      case (_: StringType, BINARY, note) if note == Logical.stringType => text
      case (kind: DecimalType, INT32 | INT64, _) if isDecimal(kind) => number
      // Other writers have ordered such decimals as unsigned bytes.
      case (kind: DecimalType, _, _) if isDecimal(kind) && writer.startsWith("parquet-mr") =>
        text.andThen(bytes => Span.clamped(new BigInteger(bytes)))
    }
  }

  /** Dictionaries help with equalities alone, and slow down many ranges. */
  override def configure(
      conf: Configuration,
      pushed: Seq[sources.Filter],
      filters: Seq[ColumnFilter]): Unit = {
    val areRanges = pushed.forall {
      case _: sources.IsNotNull | _: sources.LessThan | _: sources.LessThanOrEqual => true
      case _: sources.GreaterThan | _: sources.GreaterThanOrEqual => true
      case _ => false
    }
    val hasFewKeys = filters.exists(filter => filter.isKnown() && filter.fewValues.nonEmpty)
    if (areRanges && !hasFewKeys) conf.setBoolean(Dictionaries, false)
  }

  override def survey(
      split: PartitionedFile,
      conf: Configuration,
      all: Seq[ColumnFilter]): Survey = {
    val file = ParquetPages.open(split, conf)
    try {
      val groups = ParquetPages.groupsIn(file)
      val writer = String.valueOf(file.getFileMetaData.getCreatedBy)
      val findings = for {
        filter <- all if !filter.path.exists(_.contains("."))
        field <- storedAt(file.getFileMetaData.getSchema, filter.path)
        decode <- decoder(field, filter.dataType, writer)
        chunks = groups.map(new Chunk(file, _, filter.path, decode))
        if chunks.forall(_.extent.nonEmpty)
      } yield finding(filter, chunks, conf.getBoolean(Dictionaries, true))
      val canSkipRows = groups.forall(canSkipRowsIn)
      Survey(
        groups.map(_.getCompressedSize),
        if (canSkipRows) findings else findings.map(_.copy(predicate = None)))
    } finally file.close()
  }

  /** Spark may match a name in any case, so at each level only one field may be a candidate. */
  private def storedAt(within: Type, path: Seq[String]): Option[PrimitiveType] =
    if (path.isEmpty) Some(within).filter(_.isPrimitive).map(_.asPrimitiveType)
    else if (within.isPrimitive || within.getLogicalTypeAnnotation != null) None
    else
      within.asGroupType.getFields
        .toArray(Array[Type]())
        .filter(_.getName.equalsIgnoreCase(path.head)) match {
        case Array(only) if only.getName == path.head && !only.isRepetition(REPEATED) =>
          storedAt(only, path.tail)
        case _ => None
      }

  /** To skip one column's pages, Spark must step over values in the others, and can't in some. */
  private[formats] def canSkipRowsIn(group: BlockMetaData): Boolean =
    group.getColumns.stream.allMatch(hasSkippableValues(_))

  private def hasSkippableValues(chunk: ColumnChunkMetaData): Boolean =
    chunk.getEncodings.stream.allMatch { encoding =>
      SkippableEncodings(encoding.name) || encoding.name == "DELTA_BYTE_ARRAY" &&
      chunk.getPrimitiveType.getPrimitiveTypeName == BINARY
    }

  private def finding(
      filter: ColumnFilter,
      chunks: Seq[Chunk],
      usesDictionaries: Boolean): Finding = {
    val (met, missed) = chunks.partition(chunk => filter.meets(chunk.extent.get))
    val few = filter.fewValues.filter(_ => usesDictionaries)
    val holding = met.filter(chunk => few.forall(chunk.mayHold(filter, _)))
    filter.noteDisorder(missed.flatMap(_.extent) ++ met.flatMap(_.pages))
    val spans = few.map(_.map(value => Span(value, value)).toVector).getOrElse {
      val hulls = Span.union(holding.flatMap(_.pages).flatMap(_.values).flatMap(filter.hullIn))
      Span.coarsened(hulls, if (usesDictionaries) MostRangesWithDictionaries else MostRanges)
    }
    def isRead(page: Extent) = filter.keepsNulls && page.hasNulls ||
      page.values.exists(values => spans.exists(_.meets(values)))
    val shares = chunks.map { chunk =>
      if (few.nonEmpty && !holding.contains(chunk) || !isRead(chunk.extent.get)) 1.0
      else chunk.pages.count(!isRead(_)).toDouble / chunk.pages.size
    }
    val pays = shares.sum > LeastWorthSkipping * shares.size
    Finding(shares, RangePredicate.of(filter, spans, MostRanges).filter(_ => pays).map(_.inARange))
  }

  /** One column of one row group. */
  private final class Chunk(
      file: ParquetFileReader,
      group: BlockMetaData,
      path: Seq[String],
      decode: ByteBuffer => Any) {
    private val chunk = group.getColumns
      .toArray(Array[ColumnChunkMetaData]())
      .find(_.getPath.toArray.sameElements(path))
      .get

    val extent: Option[Extent] = Option(chunk.getStatistics).collect {
      case known if known.hasNonNullValue =>
        val values = Span(
          decode(ByteBuffer.wrap(known.getMinBytes)),
          decode(ByteBuffer.wrap(known.getMaxBytes)))
        Extent(Some(values), !known.isNumNullsSet || known.getNumNulls > 0)
      case known if known.getNumNulls == chunk.getValueCount => Extent(None, hasNulls = true)
    }

    /** With no page index, the row group counts as one page. */
    lazy val pages: Seq[Extent] = Option(file.readColumnIndex(chunk)).fold(extent.toSeq) { index =>
      val (areNull, nulls, lows, highs) =
        (index.getNullPages, index.getNullCounts, index.getMinValues, index.getMaxValues)
      (0 until areNull.size).map { page =>
        val values = Some(page)
          .filterNot(areNull.get(_))
          .map(at => Span(decode(lows.get(at)), decode(highs.get(at))))
        Extent(values, nulls == null || nulls.get(page) > 0)
      }
    }

    /** By the dictionary and the Bloom filter, for types that are stored unconverted. */
    def mayHold(filter: ColumnFilter, values: Seq[Any]): Boolean = {
      val tests = values.filter(value => extent.get.values.exists(_.meets(Span(value, value))))
      def set[A](convert: Any => A) = new java.util.HashSet[A] {
        tests.foreach(value => add(convert(value)))
      }
      val name = path.mkString(".")
      def lookUp: Option[FilterPredicate] = Some(filter.dataType).collect {
        case ShortType | IntegerType | DateType =>
          FilterApi.in(
            FilterApi.intColumn(name),
            set(value => Int.box(value.asInstanceOf[Long].toInt)))
        case LongType =>
          FilterApi.in(FilterApi.longColumn(name), set(_.asInstanceOf[java.lang.Long]))
        case _: StringType =>
          FilterApi.in(
            FilterApi.binaryColumn(name),
            set(value => Binary.fromConstantByteArray(value.asInstanceOf[Array[Byte]])))
      }
      val levels = java.util.Arrays.asList(FilterLevel.DICTIONARY, FilterLevel.BLOOMFILTER)
      filter.keepsNulls && extent.get.hasNulls || tests.nonEmpty && lookUp.forall { predicate =>
        !RowGroupFilter
          .filterRowGroups(
            levels,
            FilterCompat.get(predicate),
            Collections.singletonList(group),
            file)
          .isEmpty
      }
    }
  }
}
