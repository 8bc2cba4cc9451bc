import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses some settings on topics whose names start with "managed" or "strict". */
public class ManagedPolicy implements CreateTopicPolicy {
  public void validate(RequestMetadata request) {
    for (String key : request.configs().keySet()) {
      boolean segment = request.topic().startsWith("managed") && key.startsWith("segment.");
      boolean retention = request.topic().startsWith("strict") && key.equals("retention.ms");
      if (segment || retention) throw new PolicyViolationException(key + " is fixed");
    }
  }

  public void configure(Map<String, ?> settings) {}

  public void close() {}
}
