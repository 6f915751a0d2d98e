// What runs inside PostgreSQL. These are part of the first migration: a change needs a new one.

/** "winnow" in ASCII. Advisory locks belong to one database, so fleets on one server do not meet. */
export const WRITE_LOCK = 0x77696e6e6f77;
export const REVISIONS = 'winnow_revisions';

/** The notice leaves with the commit, so a writer that dies cannot have made one without the other. */
const ANNOUNCE = `CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN NOTIFY ${REVISIONS}; RETURN NULL; END $$`;

/**
 * `addUsage` of usage.ts in one round trip, so that no lock is held while a distant node answers. Batches run side by
 * side, and never beside a transaction. Each locks its keys in order and then its days in order, so none can deadlock.
 */
const ADD_USAGE = `CREATE FUNCTION add_usage(
    sender TEXT, batch BIGINT, ids TEXT[], days INTEGER[], ups BIGINT[], downs BIGINT[]
  ) RETURNS void LANGUAGE plpgsql SET enable_seqscan = off AS $$
  DECLARE
    r RECORD;
    total usage_totals;
    mark usage_marks;
    gone TEXT[] := '{}';
  BEGIN
    PERFORM pg_advisory_xact_lock_shared(${WRITE_LOCK});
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
  END $$`;

export const ROUTINES = [
  ANNOUNCE,
  'CREATE TRIGGER announce AFTER UPDATE OF revision ON server EXECUTE FUNCTION announce()',
  ADD_USAGE,
  // With room on its page, a row's next version needs no new entry in the index.
  'ALTER TABLE usage_totals SET (fillfactor = 70)',
];
