<?xml version="1.0" encoding="UTF-8"?>
<!-- The jars of the broker that the tests, the benchmarks and `make kafka` run. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>forceagg</groupId>
  <artifactId>test-broker</artifactId>
  <version>1</version>
  <properties>
    <artifact>kafka_2.13</artifact>
    <!-- 4.4.0 can lose transaction markers in a restart (KAFKA-20734), and fails `make chaos`. -->
    <release>4.2.2</release>
  </properties>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>${artifact}</artifactId>
      <version>${release}</version>
    </dependency>
    <!-- For the broker's check of OAuth tokens. -->
    <dependency>
      <groupId>org.bitbucket.b_c</groupId>
      <artifactId>jose4j</artifactId>
      <version>0.9.6</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
