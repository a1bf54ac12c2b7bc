<!-- A broker that requires TLS and a login, and has tight limits. -->
<beans xmlns="http://www.springframework.org/schema/beans"
       xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
       xsi:schemaLocation="
         http://www.springframework.org/schema/beans
         http://www.springframework.org/schema/beans/spring-beans-2.0.xsd
         http://activemq.apache.org/schema/core
         http://activemq.apache.org/schema/core/activemq-core.xsd">
  <broker xmlns="http://activemq.apache.org/schema/core"
          useJmx="false" advisorySupport="false" dataDirectory="data">
    <destinationPolicy>
      <policyMap>
        <policyEntries>
          <policyEntry queue="capped.>" maxBrowsePageSize="3"/>
          <policyEntry queue="full.>" memoryLimit="1kb"/>
        </policyEntries>
      </policyMap>
    </destinationPolicy>
    <plugins>
      <simpleAuthenticationPlugin>
        <users>
          <authenticationUser username="admin" password="s3cret/@?#" groups="admins"/>
          <authenticationUser username="guest" password="s3cret" groups="guests"/>
        </users>
      </simpleAuthenticationPlugin>
      <authorizationPlugin>
        <map>
          <authorizationMap>
            <authorizationEntries>
              <authorizationEntry queue=">" read="admins" write="admins" admin="admins"/>
              <authorizationEntry queue="test.>" read="guests" write="guests" admin="guests"/>
            </authorizationEntries>
          </authorizationMap>
        </map>
      </authorizationPlugin>
    </plugins>
    <sslContext>
      <sslContext keyStore="file:KEY" keyStoreType="PKCS12" keyStorePassword="store"/>
    </sslContext>
    <transportConnectors>
      <transportConnector uri="ssl://127.0.0.1:0?wireFormat.maxFrameSize=4000000"/>
      <transportConnector
          uri="ssl://127.0.0.1:0?wireFormat.maxInactivityDuration=600&amp;wireFormat.maxInactivityDurationInitalDelay=600"/>
    </transportConnectors>
  </broker>
</beans>
