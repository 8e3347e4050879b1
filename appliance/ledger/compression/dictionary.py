"""
The preset dictionary of compression format 1, made of text that the most frequent records contain.

Stored rows cannot be read without exactly these bytes, so they never change. A better dictionary needs a new
format number.
"""

DICTIONARY = (
    b'{"event_type":"APS_COMPLETION_RECORDED","receipt":{"receipt_type":"aps:completion",'
    b'"result":{"authorized_by":"","profile":"soos-gec/1","proves":"The gateway closed the authorization, '
    b'and settled or released what it had reserved.","settlement":"settled","spend":{"amount":"",'
    b'"unit":""}}}}{"event_type":"APS_ACTION_RECORDED","receipt":{"receipt_type":"aps:action",'
    b'"result":{"deny_code":null,"outcome":"unknown","profile":"soos-gec/1","proves":"The gateway '
    b'observed this outcome of the call.","result_sha256":""}}}{"event_type":"APS_BOUNDARY_RECORDED",'
    b'"receipt":{"receipt_type":"aps:authority-boundary","result":{"authority":{"depth":{"remaining":0},'
    b'"reputation":{"ceiling":0,"profile":"aps-score-0-100-v1"},"reversibility":{"ceiling":"",'
    b'"profile":"aps-tci-v1"},"scope":{"grants":[],"profile":"aps-hierarchical-v1"},'
    b'"spend":{"cumulative":"","mode":"","per_action":"","unit":""},"time":{"not_after":"",'
    b'"not_before":""},"values":{"profile":"aps-values-identifiers-v1","required":[]}},"chain":[],'
    b'"exceeded":[],"profile":"soos-gec/1","proves":"The agent\'s delegation gave this authority, and the '
    b'call exceeded these dimensions of it.","reputation":0}}}{"concern":null,"decision":{"action":"",'
    b'"cap_profile_hash":"sha256:","citations":[],"context":{"call":{"arguments":{},"depth":0,'
    b'"reputation":0,"reversibility":"","root":"","spend":0,"tool":"","values":[]},"counters":{},'
    b'"so":{"cumulative_denial_count":0,"current_phase":"ACTIVE","current_state":"",'
    b'"human_principal_id":"","mandate_count":0,"prior_denial_count":0,"so_id":"","so_type_id":""},'
    b'"zone_a":{}},"determining_policies":[],"errors":[],"groups":[],"policy_set":"urn:soos:policy:",'
    b'"principal":{"id":"","type":"Agent"}},"definition_sha256":"","ends_by":"",'
    b'"event_type":"APS_CALL_DECIDED","kept_until":null,"reason":null,'
    b'"receipt":{"receipt_type":"aps:policy-decision","result":{"cap_profile_hash":"sha256:",'
    b'"context_sha256":"","deny_code":null,"hem_id":null,"profile":"soos-gec/1","proves":"The gateway '
    b'reached this verdict on the intent.","spend":{"amount":"","unit":""},'
    b'"verdict":"allow"}}}{"agent_id":"","ale_seq":null,"event_id":"","event_type":"APS_INTENT_RECORDED",'
    b'"log_index":0,"mandate_id":null,"occurred_at":"","prev_span_hash":null,"prior_event_hash":"",'
    b'"prior_event_id":"","receipt":{"action_ref":"","decision_ref":null,"delegation_ref":"sha256:",'
    b'"evidence_refs":[],"issued_at":"","issuer":"","prev":null,"receipt_id":"",'
    b'"receipt_type":"aps:action-intent","result":{"arguments_sha256":"","aud":"","key":"","nonce":"",'
    b'"profile":"soos-gec/1","proves":"The agent asked for this call.","resumes":null,"scopes":[],'
    b'"tool":""},"sig":"","subject_agent":""},"request":{"body_sha256":"","caller":"","jti":"",'
    b'"method":"mcp:tools/call"},"session_id":null,"signature_label":"L2-isolated-signed","so_id":"",'
    b'"soos.governance.kernel_id":"","soos.governance.xpid":null,'
    b'"version":1}{"event_type":"IDP_COMMITMENT_VERIFIED","idp_id":"","match_result":"MATCH",'
    b'"transition_event":"","verification_id":"","verified_at":""}{"event_type":"ACTION_RESULT_RECORDED",'
    b'"idp_id":"","recorded_at":"","result":"PERMIT","result_detail":""}{"call_id":null,"cedar_action":"",'
    b'"completes":false,"decision":{"action":"","cap_profile_hash":"sha256:","citations":[],'
    b'"context":{"agent_miscalibration_active":false,"idp":{"confidence_level":{"__extn":{"arg":"",'
    b'"fn":"decimal"}},"eod_scope_status":"NONE","has_endorsed_eod":false,"hem_urgency":"NONE",'
    b'"miscalibration_score":{"__extn":{"arg":"","fn":"decimal"}},"prior_denial_count":0,'
    b'"profile":"IDP_STANDARD","reasoning_basis":{"type":"RULE_BASED"},"reasoning_mode":"ROUTINE"},'
    b'"so":{"cumulative_denial_count":0,"current_phase":"ACTIVE","current_state":"",'
    b'"human_principal_id":"","mandate_count":0,"prior_denial_count":0,"so_id":"","so_type_id":""},'
    b'"zone_a":{},"zone_a_update":{}},"determining_policies":[],"errors":[],"groups":[],'
    b'"policy_set":"urn:soos:policy:","principal":{"id":"","type":"Agent"}},'
    b'"event_type":"STATE_TRANSITIONED","from_state":"","hem_id":null,"idp_id":"","kind":"operational",'
    b'"phase":"ACTIVE","to_state":"","to_sub_phase":null,"transition_at":"",'
    b'"zone_a_update":{}}{"agent_id":"","ale_seq":0,"audit_accessible":true,"event_id":"",'
    b'"event_type":"IDP_SUBMITTED","idp":{"confidence_level":0,"declared_goal":{"description":"",'
    b'"goal_id":""},"gec_instance_id":"","hem_urgency":"NONE","idp_id":"","mandate_id":"",'
    b'"reasoning_basis":{"description":"","type":"RULE_BASED"},"requested_action":"","session_id":"",'
    b'"so_id":"","step_sequence":0,"timestamp":""},"idp_id":"","log_index":0,"mandate_id":"",'
    b'"occurred_at":"","prev_span_hash":"","prior_denial_count":0,"prior_event_hash":"",'
    b'"prior_event_id":"","profile":"IDP_STANDARD","received_at":"","request":{"body_sha256":"",'
    b'"caller":"","jti":"","method":"/soos.gec.v1.GovernanceService/Transition"},"session_id":"",'
    b'"signature_label":"L2-isolated-signed","signed_intent":"","so_id":"","soos.governance.kernel_id":"",'
    b'"soos.governance.xpid":"","version":1,"warnings":[]}'
    b"\xd2\x84X\xb1\xa4\x01'\x04X@\x0f\xa2\x01xVurn:soos:transparency:\x02jcheckpoint\x19\x01\x8b\x01\xa1\x19"
    b"\xd2\x84X\xc7\xa5\x01'\x04X@\x0f\xa2\x01xMurn:soos:kia:\x02eentry\x19\x01\x02/\x19\x01\x03x\x1f"
    b"application/soos-gec-entry+json\xa0X "
)
# The first byte of a compressed value.
FORMAT = b"\x01"
