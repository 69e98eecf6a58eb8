-- A database as release 0.1.0 wrote it. Never edit or regenerate it: every release must open it.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE history (
	id INTEGER NOT NULL, 
	device TEXT NOT NULL, 
	session_id TEXT NOT NULL, 
	site TEXT, 
	arrival DOUBLE NOT NULL, 
	departure DOUBLE NOT NULL, 
	ended_at DOUBLE NOT NULL, 
	energy_kwh DOUBLE NOT NULL, 
	delivered_kwh DOUBLE NOT NULL, 
	drawn_kwh DOUBLE NOT NULL, 
	shortfall_kwh DOUBLE NOT NULL, 
	power_kw DOUBLE NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "history" VALUES(1,'left','l1',NULL,1780315200.0,1780344000.0,1780316100.0,50.0,1.0,1.0,49.0,4.0);
CREATE TABLE journal (
	id INTEGER NOT NULL, 
	received_at DOUBLE NOT NULL, 
	messages BLOB NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "journal" VALUES(8,1780316100.0,X'1B0000004C00000000646576696365732F6A6F75726E616C6C65642F72656769737465727B22646570617274757265223A2022323032362D30362D30315431373A30303A30302B30303A3030222C2022656E657267795F6B7768223A2031302C2022706F7765725F6B77223A2031317D');
CREATE TABLE lease (
	id INTEGER NOT NULL, 
	epoch BIGINT NOT NULL, 
	holder TEXT NOT NULL, 
	expires_at DOUBLE NOT NULL, 
	PRIMARY KEY (id), 
	UNIQUE (epoch)
);
INSERT INTO "lease" VALUES(1,1,'host:1',0.0);
CREATE TABLE records (
	kind TEXT NOT NULL, 
	"key" TEXT NOT NULL, 
	value TEXT NOT NULL, 
	PRIMARY KEY (kind, "key")
);
INSERT INTO "records" VALUES('device','bus','{"session_id":"b1","gateway":"depot","site":null,"stage":4,"registered_ms":1780315200000,"arrival_ms":1780318800000,"departure_ms":1780336800000,"closes_ms":1780336800000,"energy_kwh":90.0,"rated_mw":50000000,"counted_ms":1780316100000,"floor_ms":1780314600000,"plan_id":1,"valid_ms":1780317900000,"held_fallback_mw":50000000,"steady_ms":1780317900000,"batch":2,"windows":[[1780318800000,1780322400000,0],[1780329600000,1780336800000,0]],"held":[[1780318800000,1780322400000,25333333],[1780329600000,1780336800000,32333333]]}');
INSERT INTO "records" VALUES('device','unmetered','{"session_id":"u1","gateway":null,"site":null,"stage":4,"registered_ms":1780315200000,"arrival_ms":1780315200000,"departure_ms":1780322400000,"closes_ms":1780322400000,"energy_kwh":50.0,"rated_mw":7000000,"asked_kwh":1.75,"asked_h":0.25,"counted_ms":1780316100000,"floor_ms":1780314600000,"plan_id":1,"valid_ms":1780317900000,"held_fallback_mw":7000000,"told_mw":7000000,"told_shortfall_kwh":36.0,"steady_ms":1780317900000,"switched_ms":1780315200000,"batch":2,"held":[[1780315200000,1780322400000,7000000]]}');
INSERT INTO "records" VALUES('device','metered','{"session_id":"m1","gateway":null,"site":"garage","stage":4,"registered_ms":1780315200000,"arrival_ms":1780315200000,"departure_ms":1780344000000,"closes_ms":1780344000000,"energy_kwh":20.0,"rated_mw":11000000,"min_mw":4140000,"priority":2,"metered_kwh":2.0,"counted_ms":1780316100000,"read_ms":1780316100000,"floor_ms":1780314600000,"register_kwh":1002.0,"measured_kw":8.0,"cadence_ms":900000,"plan_id":2,"valid_ms":1780317900000,"held_fallback_mw":11000000,"steady_ms":1780317900000,"batch":2,"held":[[1780322400000,1780329600000,4500000],[1780336800000,1780344000000,4500000]],"doubt":[[1780317000000,8796093022207,11000000]]}');
INSERT INTO "records" VALUES('signal','demand','{"start_s":[1780315200.0],"end_s":[1780401600.0],"value":[30.0]}');
INSERT INTO "records" VALUES('signal','price','{"start_s":[1780315200.0],"end_s":[1780401600.0],"value":[0.25]}');
INSERT INTO "records" VALUES('signal','carbon','{"start_s":[1780315200.0],"end_s":[1780401600.0],"value":[120.0]}');
INSERT INTO "records" VALUES('signal','sites/garage/limit','{"start_s":[1780315200.0],"end_s":[1780401600.0],"value":[15.0]}');
INSERT INTO "records" VALUES('planner','memo','{"plan_id":2,"peak_kw":41.0,"peak_month":"2026-06"}');
INSERT INTO "records" VALUES('departure','left','{"session_id":"l1","sent_ms":1780315200000,"ended_ms":1780316100000,"departure_ms":1780344000000}');
CREATE INDEX ix_history_ended_at ON history (ended_at);
COMMIT;
