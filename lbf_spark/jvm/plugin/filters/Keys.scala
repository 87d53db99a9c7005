package lbfspark.plugin.filters

import java.util.function.{Consumer, DoubleConsumer, LongConsumer}

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.Platform
import org.apache.spark.unsafe.array.ByteArrayMethods
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.crypto.Cmac
import lbfspark.file.Prober

object Keys {

  /** Types in which two values are equal only if they encode alike. */
  def supports(kind: DataType): Boolean = kind match {
    case BooleanType | FloatType | DoubleType | BinaryType | _: DecimalType => true
    case _ => isInteger(kind) || kind == StringType // Another collation is another type.
  }

  def isInteger(kind: DataType): Boolean = kind match {
    case ByteType | ShortType | IntegerType | LongType => true
    case _ => kind == DateType || kind == TimestampType || kind == TimestampNTZType
  }

  def areOneInteger(kinds: Seq[DataType]): Boolean = kinds.size == 1 && isInteger(kinds.head)

  def longAt(row: InternalRow, at: Int, kind: DataType): Long = kind match {
    case LongType | TimestampType | TimestampNTZType => row.getLong(at)
    case IntegerType | DateType => row.getInt(at)
    case ShortType => row.getShort(at)
    case ByteType => row.getByte(at)
    case _ => if (row.getBoolean(at)) 1 else 0
  }
}

/**
 * Takes a key column by column. Generated code calls it through the JDK's interfaces, and so needs
 * no class of ours in the loader that compiles it.
 */
abstract class KeyReader(kinds: Array[DataType])
    extends LongConsumer
    with DoubleConsumer
    with Consumer[AnyRef] {
  protected var column = 0

  protected def putLong(value: Long): Unit
  protected def putBytes(value: UTF8String): Unit

  final override def accept(value: Long): Unit = {
    putLong(value)
    column += 1
  }

  final override def accept(value: Double): Unit = accept(Prober.orderedBits(value))

  final override def accept(value: AnyRef): Unit = {
    value match {
      case text: UTF8String => putBytes(text)
      case bytes: Array[Byte] => putBytes(UTF8String.fromBytes(bytes))
      case number: Decimal =>
        val kind = kinds(column).asInstanceOf[DecimalType]
        if (kind.scale == 0 && kind.precision <= Decimal.MAX_LONG_DIGITS) putLong(number.toLong)
        else
          putBytes(
            UTF8String.fromBytes(Prober.unscaled(number.toJavaBigDecimal.setScale(kind.scale))))
    }
    column += 1
  }

  def clear(): Unit = column = 0

  final def read(row: InternalRow): Unit = while (column < kinds.length) {
    kinds(column) match {
      case FloatType => accept(row.getFloat(column).toDouble)
      case DoubleType => accept(row.getDouble(column))
      case kind @ (_: StringType | BinaryType | _: DecimalType) => accept(row.get(column, kind))
      case kind => accept(Keys.longAt(row, column, kind))
    }
  }
}

/** 64 bits of AES-CMAC over a key. */
final class KeyDigester(kinds: Array[DataType], key: Array[Byte]) extends KeyReader(kinds) {
  private val prf = new Cmac(key)
  private var message = new Array[Byte](64)
  private var length = 0
  private var previous = new Array[Byte](64)
  private var previousLength = -1
  private var previousDigest = 0L

  private def reserve(bytes: Int): Long = {
    if (length + bytes > message.length)
      message = java.util.Arrays.copyOf(message, 2 * (length + bytes))
    length += bytes
    Platform.BYTE_ARRAY_OFFSET.toLong + length - bytes
  }

  override protected def putLong(value: Long): Unit = {
    val at = reserve(8)
    Platform.putLong(message, at, value)
  }

  override protected def putBytes(value: UTF8String): Unit = {
    if (column < kinds.length - 1) putLong(value.numBytes) // Or ("ab", "c") would be ("a", "bc").
    val at = reserve(value.numBytes)
    value.writeToMemory(message, at)
  }

  override def clear(): Unit = {
    super.clear()
    length = 0
  }

  /** Of the columns taken since the last call. */
  def digest(): Long = {
    val start = Platform.BYTE_ARRAY_OFFSET
    // Rows of one key often lie together.
    if (length != previousLength || !ByteArrayMethods.arrayEquals(
        message,
        start,
        previous,
        start,
        length)) {
      prf.ofBytes(message, length)
      if (previous.length < length) previous = new Array[Byte](message.length)
      System.arraycopy(message, 0, previous, 0, length)
      previousLength = length
      previousDigest = prf.low
    }
    clear()
    previousDigest
  }

  def digest(value: Long): Long = {
    prf.ofLong(value)
    prf.low
  }
}
