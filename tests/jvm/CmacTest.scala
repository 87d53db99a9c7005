package lbfspark.crypto

import java.util.HexFormat

import scala.util.Random

import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Test

import lbfspark.common.Buffers

class CmacTest {
  private val hex = HexFormat.of()
  private val key = hex.parseHex("2b7e151628aed2a6abf7158809cf4f3c")

  private def tagOf(message: Array[Byte]): (Long, Long) = {
    val prf = new Cmac(key)
    prf.ofBytes(message, message.length)
    (prf.low, prf.high)
  }

  @Test def theVectorsOfRfc4493(): Unit = for ((message, tag) <- Seq(
      "" -> "bb1d6929e95937287fa37d129b756746",
      "6bc1bee22e409f96e93d7e117393172a" -> "070a16b46b4d4144f79bdd9dd04a287c")) {
    val expected = Buffers.littleEndian(hex.parseHex(tag))
    assertEquals((expected.getLong(0), expected.getLong(8)), tagOf(hex.parseHex(message)))
  }

  @Test def theCounterModeVectorOfNist(): Unit = {
    val longKey = hex.parseHex("603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4")
    val data = hex.parseHex("f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff601ec313775789a5b7a7f504bbf3d228f443e3")
    val plain = Keyring.counterMode(longKey, data, 0, data.length, 0)
    assertEquals("6bc1bee22e409f96e93d7e117393172aae2d8a", hex.formatHex(plain))
  }

  @Test def messagesThatLieEndToEndGetTheSameTags(): Unit = {
    val (dice, batch, held) = (new Random(0), new CmacBatch(new Cmac(key)), new Messages)
    for (count <- Seq(1, CmacBatch.SIZE, 0, 70)) {
      val messages = Seq.tabulate(count)(at => dice.nextBytes(if (at < 70) at else dice.nextInt(99)))
      dice.nextBytes(held.bytes)
      messages.flatten.toArray.copyToArray(held.bytes)
      messages.scanLeft(0)(_ + _.length).toArray.copyToArray(held.ends)
      held.count = count
      batch.ofMessages(held)
      assertEquals(messages.map(tagOf), batch.lows.zip(batch.highs).take(count).toSeq)
    }
  }

  @Test def messagesOfOneLengthGetTheSameTags(): Unit = {
    val (dice, batch) = (new Random(0), new CmacBatch(new Cmac(key)))
    for (length <- (0 to 50) :+ 1024; count <- Seq(1, 5, CmacBatch.SIZE); extra <- Seq(0, 1)) {
      // With an extra byte, only the last message differs in length.
      val messages = Seq.fill(count - 1)(dice.nextBytes(length)) :+ dice.nextBytes(length + extra)
      for (message <- messages) batch.add(Buffers.littleEndian(message), message.length)
      assertEquals(count, batch.run())
      assertEquals(messages.map(tagOf), batch.lows.zip(batch.highs).take(count).toSeq)
    }
  }

  @Test def aBatchOfShortAndLongMessagesGivesTheSameTags(): Unit = {
    val (dice, batch) = (new Random(0), new CmacBatch(new Cmac(key)))
    for (count <- Seq(1, 300, CmacBatch.SIZE, 7)) {
      val lengths = Seq(dice.nextInt(40), 16, 1024, 1025, 5000)
      val messages = Seq.fill(count)(dice.nextBytes(lengths(dice.nextInt(lengths.size))))
      for (message <- messages) batch.add(Buffers.littleEndian(message), message.length)
      assertEquals(count, batch.run())
      assertEquals(messages.map(tagOf), batch.lows.zip(batch.highs).take(count).toSeq)
    }
  }
}
