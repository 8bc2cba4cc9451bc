"""The settings of a broker that asks for TLS, SASL, OAuth and ACLs."""

PASSWORD, KEY_PASSWORD = "s3cret-for-sasl", "s3cret-for-key"
SESSION_SECONDS = 3


def secured_settings(files, issuer):
    modules = "org.apache.kafka.common.security"
    users = f'user_service="{PASSWORD}" user_limited="{PASSWORD}"'
    settings = {
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,TLS:SSL,"
        "MUTUAL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL,EXPIRING:SASL_PLAINTEXT",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": files / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "sasl.oauthbearer.jwks.endpoint.url": f"{issuer.address}/keys",
        "sasl.oauthbearer.expected.audience": "kafka",
        "connections.max.reauth.ms": 3_600_000,
        "listener.name.expiring.plain.connections.max.reauth.ms": 1000 * SESSION_SECONDS,
        "create.topic.policy.class.name": "ManagedPolicy",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:service;User:client",
        "ssl.principal.mapping.rules": "RULE:.*CN=([a-z]+).*/$1/",
    }
    for listener in ("sasl_plaintext", "sasl_ssl", "expiring"):
        for mechanism in ("plain", "scram-sha-256", "scram-sha-512"):
            module = (
                f"plain.PlainLoginModule required {users}"
                if mechanism == "plain"
                else "scram.ScramLoginModule required"
            )
            settings[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = (
                f"{modules}.{module};"
            )
        oauth = f"listener.name.{listener}.oauthbearer.sasl"
        settings[f"{oauth}.jaas.config"] = f"{modules}.oauthbearer.OAuthBearerLoginModule required;"
        settings[f"{oauth}.server.callback.handler.class"] = (
            f"{modules}.oauthbearer.OAuthBearerValidatorCallbackHandler"
        )
    return settings
