package lbfspark.plugin.shims

import java.lang.reflect.{Field, InvocationTargetException, Method, Modifier}

import scala.collection.concurrent.TrieMap

import org.objenesis.ObjenesisStd

/** For libraries that the plugin compiles without, and for members that are not public. */
object Reflection {
  private val methods = TrieMap[(Class[_], String, Int), Method]()

  def call(target: AnyRef, name: String, arguments: AnyRef*): AnyRef = {
    def found =
      (target.getClass.getMethods.iterator ++ classes(target).flatMap(_.getDeclaredMethods))
        .find(method => method.getName == name && method.getParameterCount == arguments.size)
        .get
    val method = methods.getOrElseUpdate((target.getClass, name, arguments.size), found)
    method.setAccessible(true)
    try method.invoke(target, arguments: _*)
    catch { case failed: InvocationTargetException => throw failed.getCause }
  }

  def get(target: AnyRef, name: String): AnyRef =
    fields(target).find(_.getName == name).get.get(target)

  /** Those of a Java `Iterable`. */
  def items(iterable: AnyRef): Vector[AnyRef] = {
    val all = Vector.newBuilder[AnyRef]
    iterable.asInstanceOf[java.lang.Iterable[AnyRef]].forEach(all += _)
    all.result()
  }

  /** What a function's closure holds. */
  def captured(function: AnyRef): Seq[AnyRef] = fields(function).map(_.get(function)).toList

  def set(target: AnyRef, name: String, value: AnyRef): Unit =
    fields(target).find(_.getName == name).get.set(target, value)

  def shallowCopy[A <: AnyRef](original: A): A = {
    val copy = new ObjenesisStd(false).newInstance(original.getClass)
    for (field <- fields(original)) field.set(copy, field.get(original))
    copy.asInstanceOf[A]
  }

  private def classes(target: AnyRef) =
    Iterator.iterate[Class[_]](target.getClass)(_.getSuperclass).takeWhile(_ != null)

  private def fields(target: AnyRef): Iterator[Field] = classes(target)
    .flatMap(_.getDeclaredFields)
    .filterNot(field => Modifier.isStatic(field.getModifiers))
    .map { field => field.setAccessible(true); field }
}
