<?xml version="1.0" encoding="UTF-8"?>
<!-- Only the formatters, for `make lint` and `make format`. Nothing is built with Maven. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>lbfspark</groupId>
  <artifactId>formatting</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <build>
    <directory>${project.basedir}/../../build/formatting</directory>
    <plugins>
      <plugin>
        <groupId>com.diffplug.spotless</groupId>
        <artifactId>spotless-maven-plugin</artifactId>
        <version>2.46.1</version>
        <configuration>
          <java>
            <includes><include>filter/**/*.java</include></includes>
            <googleJavaFormat><version>1.28.0</version></googleJavaFormat>
          </java>
          <scala>
            <includes><include>plugin/**/*.scala</include></includes>
            <scalafmt><version>3.8.1</version><file>${project.basedir}/.scalafmt.conf</file></scalafmt>
          </scala>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
