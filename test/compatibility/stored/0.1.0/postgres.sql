--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: add_usage(text, bigint, text[], integer[], bigint[], bigint[]); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.add_usage(sender text, batch bigint, ids text[], days integer[], ups bigint[], downs bigint[]) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
  DECLARE
    r RECORD;
    total usage_totals;
    mark usage_marks;
    gone TEXT[] := '{}';
  BEGIN
    PERFORM pg_advisory_xact_lock_shared(131294708002679);
    INSERT INTO usage_batches VALUES (sender, batch)
      ON CONFLICT (node) DO UPDATE SET sequence = batch WHERE usage_batches.sequence < batch;
    IF NOT FOUND THEN RETURN; END IF;

    FOR r IN SELECT * FROM unnest(ids, days, ups, downs) AS u (id, day, up, down) ORDER BY id COLLATE "C" LOOP
      UPDATE usage_totals SET up = up + r.up, down = down + r.down WHERE key_id = r.id AND day = r.day;
      CONTINUE WHEN FOUND;
      IF NOT EXISTS (SELECT 1 FROM access_keys WHERE id = r.id) THEN
        gone := gone || r.id;
        CONTINUE;
      END IF;
      INSERT INTO usage_totals AS t VALUES (r.id, r.day, r.up, r.down) ON CONFLICT (key_id)
        DO UPDATE SET up = t.up + r.up, down = t.down + r.down, day = greatest(t.day, r.day) RETURNING * INTO total;
      SELECT * INTO mark FROM usage_marks WHERE key_id = r.id AND day > r.day ORDER BY day LIMIT 1;
      IF FOUND THEN
        UPDATE usage_marks SET up = up + r.up, down = down + r.down WHERE key_id = r.id AND day > r.day;
      END IF;
      INSERT INTO usage_marks
        VALUES (r.id, r.day, coalesce(mark.up, total.up - r.up), coalesce(mark.down, total.down - r.down))
        ON CONFLICT DO NOTHING;
    END LOOP;

    INSERT INTO usage_days AS d
      SELECT day, sum(up), sum(down) FROM unnest(ids, days, ups, downs) AS u (id, day, up, down)
        WHERE id <> ALL (gone) GROUP BY day ORDER BY day
      ON CONFLICT (day) DO UPDATE SET up = d.up + excluded.up, down = d.down + excluded.down;
  END $$;


--
-- Name: announce(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.announce() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  BEGIN NOTIFY winnow_revisions; RETURN NULL; END $$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: access_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.access_keys (
    place bigint NOT NULL,
    revision bigint NOT NULL,
    id text NOT NULL,
    token text NOT NULL,
    port integer NOT NULL,
    password text NOT NULL,
    folded_name text NOT NULL,
    body text NOT NULL
);


--
-- Name: api_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.api_keys (
    id text NOT NULL,
    created_at bigint NOT NULL,
    body text NOT NULL
);


--
-- Name: invites; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.invites (
    place bigint NOT NULL,
    uuid text NOT NULL,
    short_hash text NOT NULL,
    long_hash text NOT NULL,
    created_at bigint NOT NULL,
    ends_at bigint NOT NULL,
    body text NOT NULL
);


--
-- Name: migrations; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.migrations (
    version integer NOT NULL
);


--
-- Name: nodes; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.nodes (
    id text NOT NULL,
    seen_at bigint NOT NULL,
    body text NOT NULL
);


--
-- Name: removed_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.removed_keys (
    revision bigint NOT NULL,
    id text NOT NULL
);


--
-- Name: server; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.server (
    revision bigint NOT NULL,
    forgotten bigint NOT NULL,
    next_key_id bigint NOT NULL
);


--
-- Name: settings; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.settings (
    body text NOT NULL
);


--
-- Name: usage_batches; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.usage_batches (
    node text NOT NULL,
    sequence bigint NOT NULL
);


--
-- Name: usage_days; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.usage_days (
    day integer NOT NULL,
    up bigint NOT NULL,
    down bigint NOT NULL
);


--
-- Name: usage_marks; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.usage_marks (
    key_id text NOT NULL,
    day integer NOT NULL,
    up bigint NOT NULL,
    down bigint NOT NULL
);


--
-- Name: usage_totals; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.usage_totals (
    key_id text NOT NULL,
    day integer NOT NULL,
    up bigint NOT NULL,
    down bigint NOT NULL
)
WITH (fillfactor='70');


--
-- Data for Name: access_keys; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.access_keys VALUES (1, 2, '0', 'tYir7TjgpGldOdXsPqvPl-t-', 0, 'test-only-first', '', '{"name":"","method":"chacha20-ietf-poly1305","id":"0","password":"test-only-first","token":"tYir7TjgpGldOdXsPqvPl-t-","disabled":false,"createdAt":1736942429050}');
INSERT INTO public.access_keys VALUES (2, 2, '1', 'VoXl2q8UM6OEcnNU_4b3rshV', 0, 'test-only-chacha20-ietf-poly1305', 'ключ 0', '{"name":"Ключ 0","method":"chacha20-ietf-poly1305","dataLimit":{"bytes":50000000000,"period":"rolling"},"id":"1","password":"test-only-chacha20-ietf-poly1305","token":"VoXl2q8UM6OEcnNU_4b3rshV","disabled":false,"createdAt":1736942445678}');
INSERT INTO public.access_keys VALUES (3, 2, '2', 'guuy7GkQADGY-evSNEuXz7xa', 0, 'test-only-xchacha20-ietf-poly1305', 'ключ 1', '{"name":"Ключ 1","method":"xchacha20-ietf-poly1305","dataLimit":{"bytes":50000000000,"period":"monthly","day":10},"id":"2","password":"test-only-xchacha20-ietf-poly1305","token":"guuy7GkQADGY-evSNEuXz7xa","disabled":false,"createdAt":1736942451167}');
INSERT INTO public.access_keys VALUES (4, 2, '3', 'hQqGdNevdehevMOAY3AaFxOu', 0, 'test-only-aes-128-gcm', 'ключ 2', '{"name":"Ключ 2","method":"aes-128-gcm","dataLimit":{"bytes":50000000000,"period":"total"},"id":"3","password":"test-only-aes-128-gcm","token":"hQqGdNevdehevMOAY3AaFxOu","disabled":false,"createdAt":1736942455242}');
INSERT INTO public.access_keys VALUES (5, 2, '4', 'xqW-q_VszAymnscaley9lMrK', 0, 'test-only-aes-192-gcm', 'ключ 3', '{"name":"Ключ 3","method":"aes-192-gcm","expiresAt":1739534457925,"id":"4","password":"test-only-aes-192-gcm","token":"xqW-q_VszAymnscaley9lMrK","disabled":false,"createdAt":1736942458574}');
INSERT INTO public.access_keys VALUES (6, 2, '5', 'alF9ESxY0LjpR84F6sq1imOx', 0, 'test-only-aes-256-gcm', 'ключ 4', '{"name":"Ключ 4","method":"aes-256-gcm","speed":"100mbit","addresses":3,"id":"5","password":"test-only-aes-256-gcm","token":"alF9ESxY0LjpR84F6sq1imOx","disabled":false,"createdAt":1736942462126}');
INSERT INTO public.access_keys VALUES (7, 2, '6', 'f4K5UzaIY7IVv2o4ON8uXP3I', 0, 'dGVzdC1vbmx5LTUtdGVzdA==', 'ключ 5', '{"name":"Ключ 5","method":"2022-blake3-aes-128-gcm","shape":"pad","id":"6","password":"dGVzdC1vbmx5LTUtdGVzdA==","token":"f4K5UzaIY7IVv2o4ON8uXP3I","disabled":false,"createdAt":1736942465813}');
INSERT INTO public.access_keys VALUES (8, 2, '7', 'mMXYLzoPKti9tVVNKB2OiX4t', 0, 'dGVzdC1vbmx5LTYtdGVzdC1vbmx5LTYtdGVzdC1vbmw=', 'ключ 6', '{"name":"Ключ 6","method":"2022-blake3-aes-256-gcm","id":"7","password":"dGVzdC1vbmx5LTYtdGVzdC1vbmx5LTYtdGVzdC1vbmw=","token":"mMXYLzoPKti9tVVNKB2OiX4t","disabled":false,"createdAt":1736942468690}');
INSERT INTO public.access_keys VALUES (9, 2, '8', '27DZj4C4hHCLLhJwNO-v92NW', 0, 'dGVzdC1vbmx5LTctdGVzdC1vbmx5LTctdGVzdC1vbmw=', 'ключ 7', '{"name":"Ключ 7","method":"2022-blake3-chacha20-poly1305","id":"8","password":"dGVzdC1vbmx5LTctdGVzdC1vbmx5LTctdGVzdC1vbmw=","token":"27DZj4C4hHCLLhJwNO-v92NW","disabled":false,"createdAt":1736942471511}');
INSERT INTO public.access_keys VALUES (10, 2, 'off', '-dNqtpHOlFn_4TUnkU0qXCPZ', 28388, 'test-only-off', '', '{"name":"","method":"chacha20-ietf-poly1305","port":28388,"prefix":"\u0016\u0003\u0001","id":"off","password":"test-only-off","token":"-dNqtpHOlFn_4TUnkU0qXCPZ","disabled":true,"createdAt":1736942473997,"reset":{"day":20103,"bytes":0}}');
INSERT INTO public.access_keys VALUES (11, 2, '9', '9ioHxP7SWMeWSDN3xUYvg3J0', 0, 'jU1J71_ikBvgvbxuHCmVkS6v', 'claimed', '{"name":"Claimed","method":"chacha20-ietf-poly1305","id":"9","password":"jU1J71_ikBvgvbxuHCmVkS6v","token":"9ioHxP7SWMeWSDN3xUYvg3J0","disabled":false,"createdAt":1736942486413}');


--
-- Data for Name: api_keys; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.api_keys VALUES ('e85259371ac1', 1736942482174, '{"id":"e85259371ac1","name":"Helper","hash":"mWWhEI-b9DA_OG1IE-nvlWl1_OgkxaX1i_KcUouV1Ao","createdAt":1736942482174}');


--
-- Data for Name: invites; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.invites VALUES (1, '3d443598-206c-42cb-b5cf-bc46f1f5b151', 'aNqvjr90OZkt2fxyExvKQrgxspLf4HEm4PJhhyXYGrg', 'XONrnJ5UyGhUQOmwXIxoaf5_X55lfyZwYJ6R5Vq3mVU', 1736942484481, 1737028884481, '{"uuid":"3d443598-206c-42cb-b5cf-bc46f1f5b151","shortHash":"aNqvjr90OZkt2fxyExvKQrgxspLf4HEm4PJhhyXYGrg","longHash":"XONrnJ5UyGhUQOmwXIxoaf5_X55lfyZwYJ6R5Vq3mVU","createdAt":1736942484481,"expiresAt":1736943384481,"longExpiresAt":1737028884481,"terms":{"name":"Open","dataLimit":{"bytes":1000000000,"period":"rolling"}}}');
INSERT INTO public.invites VALUES (2, '0a205cc3-d427-4df4-9107-36badaf8a2ce', 'oYz4hAB4gyC7lOE4mUtHWj5stKZYw9-zylUKnTZvooU', 'PF8Q5pHXifGaWW4FEvtIRWMKomzTqeZ6TEfTn-9dxz8', 1736942486056, 1737028886056, '{"uuid":"0a205cc3-d427-4df4-9107-36badaf8a2ce","shortHash":"oYz4hAB4gyC7lOE4mUtHWj5stKZYw9-zylUKnTZvooU","longHash":"PF8Q5pHXifGaWW4FEvtIRWMKomzTqeZ6TEfTn-9dxz8","createdAt":1736942486056,"expiresAt":1736943386056,"longExpiresAt":1737028886056,"terms":{"name":"Claimed"},"claimedAt":1736942486412,"keyId":"9"}');


--
-- Data for Name: migrations; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.migrations VALUES (1);


--
-- Data for Name: nodes; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.nodes VALUES ('b14048e0-51b1-445b-b095-7d827f762901', 1798164208311, '{"id":"b14048e0-51b1-445b-b095-7d827f762901","seenAt":1798164208311,"revision":2,"host":"127.0.0.1","port":34549,"inviteUrl":"https://127.0.0.1:33211","isTrusted":false,"certSha256":"A8D6E5F33674A7C4A5424C5805AB2F115B619612D85F111FC2BC95B65C7945B0","offer":{"ports":{"websocket":12317,"ssh":14699},"obfsMode":"http","selfSigned":{"pin":"a8d6e5f33674a7c4a5424c5805ab2f115b619612d85f111fc2bc95b65c7945b0","name":"127.0.0.1"},"sshFingerprint":"SHA256:lZrQfI9cZ00iM+PManp91rWtrJVpNnrj5/QghiWqWfg"},"isInFleet":true,"load":{"connections":0,"bytesPerSecond":0},"stopped":true}');


--
-- Data for Name: removed_keys; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: server; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.server VALUES (2, 2, 10);


--
-- Data for Name: settings; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.settings VALUES ('{"serverId":"8065a219-579c-4ca1-87ec-108c4fc1e216","createdAt":1736942428946,"name":"Stored","apiPrefix":"QnUI0z9_gI7f2ermSaPSCA","hashKey":"6quCUmwsgPS00UvxAFGvwOwg7jSpyhQSzBXOqunXnXc","metricsEnabled":false,"blocks":{"ports":["25","6881-6889"],"domains":["blocked.test"],"networks":["203.0.113.0/24"]},"host":"127.0.0.1","sms":{"type":"webhook","url":"https://127.0.0.1:1/test-only"},"certificate":{"cert":"-----BEGIN CERTIFICATE-----\nMIIBXDCCAQGgAwIBAgIQN7tlAHgqEiyvJJ6WzWoGVjAKBggqhkjOPQQDAjAUMRIw\nEAYDVQQDEwkxMjcuMC4wLjEwIBcNMjUwMTE0MTIwMDM2WhgPMjEyNDEyMjIxMjAw\nMzZaMBQxEjAQBgNVBAMTCTEyNy4wLjAuMTBZMBMGByqGSM49AgEGCCqGSM49AwEH\nA0IABDCNQf29fEzq4kTVAlQz2JyFVgNHoYuLvU0/xAShf5U9y73cjkKAgE6qWt33\n4rj4ltFEZ32qbM52ddBTA7NDLFqjMzAxMBoGA1UdEQQTMBGHBH8AAAGCCWxvY2Fs\naG9zdDATBgNVHSUEDDAKBggrBgEFBQcDATAKBggqhkjOPQQDAgNJADBGAiEAtQyp\nZuQqhW6MPgIasnPzriZHqtuzLS8nUdlk7ZXBaF0CIQDQbyG76WFqp8ZZYS6BjqUt\nbSOv7pm47+3BaWLpk06vBQ==\n-----END CERTIFICATE-----\n","key":"-----BEGIN PRIVATE KEY-----\nMIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQgS+E7WNBBJKZ3djBo\nD0v8MoTsyRbxxwZyCqjCPtT5ZJuhRANCAAQwjUH9vXxM6uJE1QJUM9ichVYDR6GL\ni71NP8QEoX+VPcu93I5CgIBOqlrd9+K4+JbRRGd9qmzOdnXQUwOzQyxa\n-----END PRIVATE KEY-----\n"},"waySecrets":{"websocketPath":"/BhiDPh1ROh7L1oux","packetPath":"/1Zsm82rRtZG7pgc-","http2Path":"/TglgQeu2xnPXOLbw","brookPath":"/0slaZI1xx67Czm6D","sshKeyword":"6878e146330407721a5f4ec46eb37551","sshHostKey":"-----BEGIN OPENSSH PRIVATE KEY-----\nb3BlbnNzaC1rZXktdjEAAAAABG5vbmUAAAAEbm9uZQAAAAAAAAABAAAAMwAAAAtz\nc2gtZWQyNTUxOQAAACCqAz2nFGJbLc/SicUQwfTXl9OaQ60c354sofW5KYe1uwAA\nAIj9kI+m/ZCPpgAAAAtzc2gtZWQyNTUxOQAAACCqAz2nFGJbLc/SicUQwfTXl9Oa\nQ60c354sofW5KYe1uwAAAEDidKnjUlnFAGqd+0fRxkFppa9izvmpEnL0Ez5h0/gW\nX6oDPacUYlstz9KJxRDB9NeX05pDrRzfniyh9bkph7W7AAAAAAECAwQF\n-----END OPENSSH PRIVATE KEY-----\n"},"port":38609}');


--
-- Data for Name: usage_batches; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: usage_days; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.usage_days VALUES (20103, 16005, 16005);


--
-- Data for Name: usage_marks; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.usage_marks VALUES ('1', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('2', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('3', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('4', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('5', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('6', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('7', 20103, 0, 0);
INSERT INTO public.usage_marks VALUES ('8', 20103, 0, 0);


--
-- Data for Name: usage_totals; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.usage_totals VALUES ('1', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('2', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('3', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('4', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('5', 20103, 2005, 2005);
INSERT INTO public.usage_totals VALUES ('6', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('7', 20103, 2000, 2000);
INSERT INTO public.usage_totals VALUES ('8', 20103, 2000, 2000);


--
-- Name: access_keys access_keys_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.access_keys
    ADD CONSTRAINT access_keys_pkey PRIMARY KEY (id);


--
-- Name: access_keys access_keys_place_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.access_keys
    ADD CONSTRAINT access_keys_place_key UNIQUE (place);


--
-- Name: access_keys access_keys_port_password_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.access_keys
    ADD CONSTRAINT access_keys_port_password_key UNIQUE (port, password);


--
-- Name: api_keys api_keys_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.api_keys
    ADD CONSTRAINT api_keys_pkey PRIMARY KEY (id);


--
-- Name: invites invites_long_hash_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.invites
    ADD CONSTRAINT invites_long_hash_key UNIQUE (long_hash);


--
-- Name: invites invites_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.invites
    ADD CONSTRAINT invites_pkey PRIMARY KEY (uuid);


--
-- Name: invites invites_place_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.invites
    ADD CONSTRAINT invites_place_key UNIQUE (place);


--
-- Name: invites invites_short_hash_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.invites
    ADD CONSTRAINT invites_short_hash_key UNIQUE (short_hash);


--
-- Name: migrations migrations_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);


--
-- Name: nodes nodes_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);


--
-- Name: removed_keys removed_keys_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.removed_keys
    ADD CONSTRAINT removed_keys_pkey PRIMARY KEY (revision);


--
-- Name: usage_batches usage_batches_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.usage_batches
    ADD CONSTRAINT usage_batches_pkey PRIMARY KEY (node);


--
-- Name: usage_days usage_days_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.usage_days
    ADD CONSTRAINT usage_days_pkey PRIMARY KEY (day);


--
-- Name: usage_marks usage_marks_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.usage_marks
    ADD CONSTRAINT usage_marks_pkey PRIMARY KEY (key_id, day);


--
-- Name: usage_totals usage_totals_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.usage_totals
    ADD CONSTRAINT usage_totals_pkey PRIMARY KEY (key_id);


--
-- Name: invites_by_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX invites_by_age ON public.invites USING btree (created_at, place);


--
-- Name: keys_by_revision; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX keys_by_revision ON public.access_keys USING btree (revision);


--
-- Name: keys_by_token; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX keys_by_token ON public.access_keys USING btree (token);


--
-- Name: server announce; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER announce AFTER UPDATE OF revision ON public.server FOR EACH STATEMENT EXECUTE FUNCTION public.announce();


--
-- PostgreSQL database dump complete
--


