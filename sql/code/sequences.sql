-- Sequences interleave. Every increment is multiplied by the cluster's stride, and each node draws only the values
-- whose distance from the start, counted in the original increment, leaves its slot as the remainder.
--
-- A sequence that is made for a single writer stays dense instead: it keeps its increment, and every node would draw the
-- same values. So of two transactions that draw from it on different nodes at once, only one commits.

create or replace function pgchorus.stride() returns int language plpgsql immutable as $$
begin
    return (select stride from pgchorus.node);
end $$;

create or replace function pgchorus.is_dense(sequence pg_sequence) returns bool language sql stable
return sequence.seqincrement % pgchorus.stride() <> 0 and not sequence.seqcycle;

-- The first value that this node's copy of a sequence has not used or passed.
create or replace function pgchorus.high_water_mark(sequence pg_sequence) returns numeric language plpgsql as $$
declare
    last_value numeric := pg_sequence_last_value(sequence.seqrelid);
    is_called bool := true;
begin
    if last_value is null then
        execute format('select last_value, is_called from %s', sequence.seqrelid::regclass) into last_value, is_called;
    end if;
    return last_value + case when is_called then sign(sequence.seqincrement::numeric) else 0 end;
end $$;

-- The first value past those that this session has drawn or cached, or null if it has none. A RESTART since then takes
-- the sequence back, and leaves currval as it was.
create or replace function pgchorus.session_mark(sequence pg_sequence) returns numeric language plpgsql as $$
declare
    direction constant numeric := sign(sequence.seqincrement::numeric);
begin
    return direction * least(direction * pgchorus.high_water_mark(sequence),
        direction * (currval(sequence.seqrelid) + sequence.seqincrement::numeric * (sequence.seqcache - 1)) + 1);
exception when object_not_in_prerequisite_state then
    return null;
end $$;

-- Puts a sequence on this node's values, at or past `reached` if that is given. It never moves backwards.
create or replace function pgchorus.align_sequence(relation oid, reached numeric default null) returns void
language plpgsql as $$
declare
    s pg_sequence;
    direction int;
    step numeric;
    own numeric;
    upcoming numeric;
    target numeric;
begin
    select q.* into s from pg_sequence q, pgchorus.node n where seqrelid = relation and seqincrement % n.stride = 0;
    if not found then
        return;
    end if;
    direction := sign(s.seqincrement::numeric);
    step := abs(s.seqincrement::numeric);
    own := (select s.seqstart::numeric + s.seqincrement / stride * slot from pgchorus.node);

    upcoming := pg_sequence_last_value(relation)::numeric + s.seqincrement;
    target := coalesce(upcoming - s.seqincrement + direction, pgchorus.high_water_mark(s));
    upcoming := coalesce(upcoming, target);
    target := direction * greatest(direction * target, direction * reached);
    target := target + direction * mod(mod(direction * (own - target), step) + step, step);

    if target = upcoming then
        return;
    elsif target not between s.seqmin and s.seqmax then
        perform setval(relation, case direction when 1 then s.seqmax else s.seqmin end, true);
    elsif mod(upcoming - own, step) = 0 and direction * (target - upcoming) <= 10000 * step * s.seqcache then
        -- A client's nextval could overtake a short jump, and setval would then hand its value out again.
        begin
            while direction * (target - nextval(relation)) > step loop end loop;
        exception when sequence_generator_limit_exceeded then
            return;
        end;
    elsif reached is not null and target - s.seqincrement between s.seqmin and s.seqmax then
        perform setval(relation, (target - s.seqincrement)::bigint, true);
    else
        perform setval(relation, target::bigint, false);
    end if;
end $$;

-- Moves a sequence until its last value is at or past another node's, whose high-water mark is `reached`.
create or replace function pgchorus.follow_sequence(relation oid, reached numeric) returns void language plpgsql as $$
declare
    s constant pg_sequence := (select q from pg_sequence q where seqrelid = relation);
    direction constant int := sign(s.seqincrement::numeric);
    has_drawn constant bool := direction * (reached - s.seqstart) > 0;
begin
    if not pgchorus.is_dense(s) then
        perform pgchorus.align_sequence(relation, reached + case when has_drawn then s.seqincrement - direction else 0 end);
    elsif direction * (reached - pgchorus.high_water_mark(s)) > 0 then
        perform setval(relation, greatest(least(reached - direction, s.seqmax), s.seqmin)::bigint, true);
    end if;
end $$;

-- Gives a new or altered sequence its stride. A short cycle keeps its increment, and turns on each node alone. One that
-- `is_copied` has been dealt with on another node.
create or replace function pgchorus.interleave_sequence(relation oid, is_copied bool default false) returns void
language plpgsql as $$
declare
    stride constant int := (select stride from pgchorus.node);
    s constant pg_sequence := (select q from pg_sequence q where seqrelid = relation);
    before constant pgchorus.sequence := (select q from pgchorus.sequence q where relid = relation);
    stays_dense constant bool := not s.seqcycle and pgchorus.cluster_format() >= 2 and (is_copied
        or coalesce(before.is_dense and before.increment = s.seqincrement, false)
        or lower(current_setting('pgchorus.route', true)) is not distinct from 'writer');
begin
    if s.seqincrement % stride <> 0 and not stays_dense
        and not (s.seqcycle and (s.seqmax::numeric - s.seqmin) / abs(s.seqincrement::numeric) < 10000)
    then
        perform pgchorus.refuse('a sequence with so large an increment', 'Make the increment smaller.')
        where abs(s.seqincrement::numeric) * stride >= 2::numeric ^ 63;
        perform pgchorus.execute_internal(format('alter sequence %s increment by %s', relation::regclass, s.seqincrement * stride));
    end if;
    -- Other nodes have used values between this node's last and its next. New residues must start past those.
    perform pgchorus.align_sequence(relation, case
        when (before.increment, before.start) <> (s.seqincrement, s.seqstart) and sign(before.increment) = sign(s.seqincrement)
        then pg_sequence_last_value(relation)::numeric + before.increment end);
    insert into pgchorus.sequence select seqrelid, seqincrement, seqstart, pgchorus.is_dense(q) from pg_sequence q
    where seqrelid = relation
    on conflict (relid) do update set increment = excluded.increment, start = excluded.start, is_dense = excluded.is_dense;
end $$;

-- This node may have drawn further than the origin, which would make an ALTER SEQUENCE with narrower bounds fail here.
create or replace function pgchorus.clamp_sequence(name text, low bigint, high bigint) returns void
language plpgsql as $$
declare
    s constant pg_sequence := (select q from pg_sequence q where seqrelid = to_regclass(name));
    last_value bigint;
begin
    if s.seqrelid is null or low > s.seqmax or high < s.seqmin or low <= s.seqmin and high >= s.seqmax then
        return;
    end if;
    -- This gives the sequence a new file, with which a rollback undoes the setval too.
    perform pgchorus.execute_internal(format('alter sequence %s cache %s', name, s.seqcache));
    execute format('select last_value from %s', name) into last_value;
    if last_value > high then
        perform setval(s.seqrelid, high, s.seqincrement > 0);
    elsif last_value < low then
        perform setval(s.seqrelid, low, s.seqincrement < 0);
    end if;
end $$;

-- The sequences that this transaction has drawn from or set.
create or replace function pgchorus.used_sequences() returns oid[] language plpgsql as $$
begin
    return array(select distinct relation from pgchorus.locked_relation where relkind = 'S' and mode <> 'AccessShareLock');
end $$;

-- setval is not undone with its transaction, so after a rollback any sequence may be on another node's values.
create or replace function pgchorus.align_all_sequences() returns void language plpgsql as $$
begin
    perform pgchorus.align_sequence(seqrelid) from pg_sequence join pg_class c on c.oid = seqrelid where c.relpersistence <> 't';
end $$;
