CREATE TABLE public.artifacts (
    job_id text NOT NULL,
    name text NOT NULL,
    data bytea NOT NULL
);
CREATE TABLE public.batches (
    job_id text NOT NULL,
    number bigint NOT NULL,
    digest bytea NOT NULL
);
CREATE TABLE public.bundles (
    digest text NOT NULL,
    created double precision NOT NULL,
    data bytea NOT NULL,
    uploaded boolean DEFAULT true NOT NULL,
    owner text
);
CREATE TABLE public.caches (
    id text NOT NULL,
    fingerprint text NOT NULL,
    shared boolean NOT NULL,
    created double precision NOT NULL,
    dependencies text NOT NULL,
    versions text NOT NULL
);
CREATE TABLE public.calibrant_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.coordinators (
    id text NOT NULL,
    seen double precision NOT NULL,
    most_jobs integer NOT NULL,
    remote boolean NOT NULL,
    demands text NOT NULL
);
CREATE TABLE public.job_runs (
    job_id text NOT NULL,
    number bigint NOT NULL,
    key bytea NOT NULL,
    model text NOT NULL,
    parameters text NOT NULL,
    seed integer NOT NULL,
    cached boolean NOT NULL,
    seconds double precision NOT NULL,
    loss double precision,
    failure text,
    worker text
);
CREATE TABLE public.jobs (
    id text NOT NULL,
    name text NOT NULL,
    status text NOT NULL,
    method text NOT NULL,
    pool text NOT NULL,
    identity text NOT NULL,
    fingerprint text NOT NULL,
    model_bundle text NOT NULL,
    data_bundle text NOT NULL,
    attached boolean NOT NULL,
    idempotency_key text,
    created double precision NOT NULL,
    started double precision,
    finished double precision,
    lease_until double precision,
    seconds double precision NOT NULL,
    lease_owner text,
    lease_epoch bigint NOT NULL,
    executed bigint NOT NULL,
    cached bigint NOT NULL,
    failed bigint NOT NULL,
    budget_runs bigint,
    stop_reason text,
    note text,
    best text,
    error text,
    spec text NOT NULL,
    state text NOT NULL,
    history text NOT NULL,
    findings text,
    owner text,
    priority integer DEFAULT 0 NOT NULL,
    resumes integer DEFAULT 0 NOT NULL,
    remote boolean DEFAULT false NOT NULL,
    budget_seconds double precision,
    origin text,
    upload text,
    earlier text,
    verdict text,
    verdict_text text
);
CREATE TABLE public.runs (
    key bytea NOT NULL,
    cache_id text NOT NULL,
    seconds double precision NOT NULL,
    outputs bytea NOT NULL,
    worker text
);
CREATE TABLE public.sign_ins (
    digest text NOT NULL,
    token text NOT NULL,
    created double precision NOT NULL
);
CREATE TABLE public.tokens (
    name text NOT NULL,
    digest text NOT NULL,
    role text NOT NULL,
    created double precision NOT NULL,
    revoked double precision
);
INSERT INTO public.artifacts VALUES ('0d83223d8d06', 'weights', '\x78012bca2fd7294fcd4ccf288152f149a969f945a95c863a467aa606c8c050c750cf80cb0887380026dd124e');
INSERT INTO public.batches VALUES ('b580cb669b94', 1, '\xce64892961a45e90d9f3817a82bea547');
INSERT INTO public.batches VALUES ('b580cb669b94', 2, '\xce64892961a45e90d9f3817a82bea547');
INSERT INTO public.batches VALUES ('b580cb669b94', 3, '\x49141c201af32b7e94cf2974e7dd5871');
INSERT INTO public.batches VALUES ('b580cb669b94', 4, '\x4b3d4ebc262219d1fa35878e8e248540');
INSERT INTO public.batches VALUES ('b580cb669b94', 5, '\xc9d6e35041287978e8cc9e70f964d06c');
INSERT INTO public.batches VALUES ('31c1b1fc7d1e', 1, '\x06d4ef23f68bae35e70c65cad73439df');
INSERT INTO public.batches VALUES ('31c1b1fc7d1e', 2, '\x18f2c99acaa714ffa9f4c81c7c651f7f');
INSERT INTO public.batches VALUES ('31c1b1fc7d1e', 3, '\x3230fc97a4fe573d0d531d2b2f0184c9');
INSERT INTO public.bundles VALUES ('049b8177791e1ff4d6f1bdc7f8f36e2f57a4792ef4bef739466238c786d17960', 1798892362.548832, '\x504b03041400000008000000210072add8ac6e0000008f000000080000006d6f64656c2e7079e34a494d5328cecc2dcd492c49d528482c4acc2dd651284e4d4dd1b4e2520082cc34058868b4528552ac829d82919e294406245b9498599caa109698539aea5a54945fa4a154929faf909358949eaaa409d65f945a525a94a750ad54a964a5108d6c94969682910eb2e1b1b55c00504b0304140000000800000021001d6bef490a000000080000000c0000006f627365727665642e637376abe432e232d433e50200504b010214031400000008000000210072add8ac6e0000008f000000080000000000000000000000a481000000006d6f64656c2e7079504b01021403140000000800000021001d6bef490a000000080000000c0000000000000000000000a481940000006f627365727665642e637376504b0506000000000200020070000000c80000000000', true, 'admin');
INSERT INTO public.bundles VALUES ('3106ca06fa3ac29cd8ec2c16eb2afbe7c743f7abfc090b9c34abc71b3aba2954', 1798892362.57076, '\x504b03041400000008000000210072add8ac6e0000008f000000080000006d6f64656c2e7079e34a494d5328cecc2dcd492c49d528482c4acc2dd651284e4d4dd1b4e2520082cc34058868b4528552ac829d82919e294406245b9498599caa109698539aea5a54945fa4a154929faf909358949eaaa409d65f945a525a94a750ad54a964a5108d6c94969682910eb2e1b1b55c00504b010214031400000008000000210072add8ac6e0000008f000000080000000000000000000000a481000000006d6f64656c2e7079504b0506000000000100010036000000940000000000', false, NULL);
INSERT INTO public.bundles VALUES ('f45bbe2d52d6dff91346e447b31e0c84a26c91aec1377ccb26e049661326daad', 1798892362.573285, '\x504b0304140000000800000021001d6bef490a000000080000000c0000006f627365727665642e637376abe432e232d433e50200504b01021403140000000800000021001d6bef490a000000080000000c0000000000000000000000a481000000006f627365727665642e637376504b050600000000010001003a000000340000000000', false, NULL);
INSERT INTO public.bundles VALUES ('c2d22842b3d13200965be30ca3a4be2b24cdd2539ab107e0a59d0e953f809b5d', 1798892363.291167, '\x504b0304140000000800000021007642fa9f08000000060000001400000063616c696272616e742d73616d706c652e637376abe432e432e20200504b01021403140000000800000021007642fa9f0800000006000000140000000000000000000000a4810000000063616c696272616e742d73616d706c652e637376504b05060000000001000100420000003a0000000000', true, 'admin');
INSERT INTO public.bundles VALUES ('8739c76e681f900923b900c9df0ef75cf421d39cabb54650c4b9ad19b6a76d85', 1798892363.305529, '\x504b0506000000000000000000000000000000000000', false, NULL);
INSERT INTO public.caches VALUES ('0fdb9a59517cc135', '961b7d3b0b8a4fac227c9fc07c88466e322a5e72ff523f7c09d780e4817a205b', true, 1798892362.623305, '{"python": "3.11"}', '{}');
INSERT INTO public.calibrant_version VALUES ('0004');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 1, '\x08c2d9bf384dad1aab374f705e4e2a75e943c89c2592b63c73d7ffb0b74a2d9a', 'main', '{"x":1.5}', 2046215721, false, 0.00034017800044239266, 0.0625, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 2, '\x60825fc4a15c48c312a5708ae5a0cd0c712a73fdcb6515ce4cfb8796b92986de', 'main', '{"x":0.7289602456284636}', 2046215721, false, 0.0001243859996975516, 2.7513380788824224, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 3, '\x0eac888bb3b18a4bb907b456f27d97e1a4e4f0f8c681f11598bbe8f084a2a114', 'main', '{"x":1.8352913889654356}', 2046215721, false, 4.5308000153454486e-05, 1.9846501061098767, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 4, '\x6435863ef929902f827c1333214de7bbef63f41c7648888a93b76e1b51012220', 'main', '{"x":1.2692994894634044}', 2046215721, false, 5.794600019726204e-05, 0.20444945135511788, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 7, '\x52cf800b24528145fd9a175d91cc566c4c71ae84a6a6c8552f69936f2fbe8186', 'main', '{"x":1.3350046910203908}', 2046215721, false, 0.0001148410001405864, 0.07464394748317263, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 8, '\x939ab9374dd5c3ac0d90ceaf0253b099e5a11ec2464498b9dab4fef99808e77d', 'main', '{"x":1.9864143805196086}', 2046215721, false, 4.379399979370646e-05, 4.022900393209296, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 9, '\x2efa98f7b0f9b7dea56dcfebd1f2287327678ce5010c474345d11042605fe961', 'main', '{"x":1.8554889629232756}', 2046215721, false, 3.945800108340336e-05, 2.208157623943326, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 5, '\x32d3fb5902d61afadfd67d12e8e074e5abbd0bf6e96698cd05f73368c2a6055e', 'main', '{"x":2.470481239372119}', 2046215721, false, 0.0002654049994816887, 17.778720521868784, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 6, '\x7965bf777761220502bda7818a9f6bb2e6e15d33e1a9bdca370083b13784c5a9', 'main', '{"x":2.311731699004779}', 2046215721, false, 5.982999937259592e-05, 11.841936223322106, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 10, '\xaeeda02f66cef564cdcb080b93797bad48ea7a2cfb7fe3e392b36bc07fe03b4c', 'main', '{"x":0.6593654101544817}', 2046215721, false, 5.981899994367268e-05, 3.1566341808764733, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 11, '\x265b2eb30914e71800924cf08cd8f4187336291704b958d1ab422032b1e638c4', 'main', '{"x":0.7674466856362521}', 2046215721, false, 2.86129998130491e-05, 2.5276275590800283, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('b580cb669b94', 12, '\xdd562f0cf8112d3dc85c3d653a56ce29a3f5e6b4505ddc4d824184a203056d67', 'main', '{"x":1.8014389447222316}', 2046215721, false, 2.4266000764328055e-05, 1.641344326807424, NULL, 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 1, '\x92fcac951c2b8901fe4bed2351570324f28eed2a495368b9caad088f31d6a68c', 'main', '{"x":2.8}', 2046215721, false, 0.005182302999855892, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 2, '\xdd03cb21584edfc542ee21d709cd7ce5ebe515e2a1c769fdd03745e45051cb55', 'main', '{"x":2.9771750211531516}', 355264520, false, 0.00019981800051027676, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 3, '\xeefd626ded155ca23c63e43e346bd550f8a3bdb492fd5f0fb6ff19b1d49d82aa', 'main', '{"x":2.7265348609541995}', 207479695, false, 0.00016558700008317828, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 4, '\x44cdae1257e7b7be56ab930aa89992805e2617a97cdb799a41b84e1ebd5f1606', 'main', '{"x":2.8889370354599304}', 692001149, false, 0.0001013510000120732, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 7, '\x7024856b1cf85d7661718d58b8b9ed6e4096979aacbaac95ab8d4510d24a886a', 'main', '{"x":2.859215239034913}', 1606747975, false, 0.00010846199984371196, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 8, '\x419ebc4a40b0dd11ed88610423183b2e9857b134cbc2abe4a78714c4bae08876', 'main', '{"x":2.6226708968122407}', 23609539, false, 0.00011753600028896471, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 9, '\x80ca186c16a55b898edcc949967fdbf74542a423140b93a7bd245778519169e5', 'main', '{"x":2.9275668145620717}', 710030729, false, 0.0002842940002665273, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 10, '\x5eea05b1993304313d0272baeaf68b9e36a46382ae68aad48202fa7d9d002db6', 'main', '{"x":2.707478688235367}', 1687931634, false, 0.00016936300016823225, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 11, '\xba04be24d1432d4892dae46c921bb2e09184fb0134e84104af6289b6c03f0905', 'main', '{"x":2.871698942746839}', 1270768820, false, 0.00016971300010482082, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 12, '\x50ab07b0f5217f0a3777ab26cf5b3a959bfd2ddf489530c24e7eb3700f8d6aaa', 'main', '{"x":2.941870294756025}', 252047595, false, 8.39750000523054e-05, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 5, '\xb9f1e593d377a5135079d27fb37626877dd4447c8b2d5b515144413bcbcb6da5', 'main', '{"x":2.650241234173077}', 673584510, false, 0.007809905000613071, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.job_runs VALUES ('31c1b1fc7d1e', 6, '\x39b430b0fdffc7c8b26667f934590fb06535c30515244e85127498d0c6bd2d99', 'main', '{"x":2.769190545005988}', 86726086, false, 0.0004086399994776002, NULL, '{"kind": "raised", "message": "The model raised ValueError: too large", "detail": "Traceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large\n", "missing": null, "exit_code": null}', 'vm');
INSERT INTO public.jobs VALUES ('b580cb669b94', 'root é', 'succeeded', 'ga', 'default', '6417e001c2898a4e65fcb573fad026674d3e144d21ed0944acda2ac28013e0cd', '961b7d3b0b8a4fac227c9fc07c88466e322a5e72ff523f7c09d780e4817a205b', '3106ca06fa3ac29cd8ec2c16eb2afbe7c743f7abfc090b9c34abc71b3aba2954', 'f45bbe2d52d6dff91346e447b31e0c84a26c91aec1377ccb26e049661326daad', false, 'first', 1798892362.574727, 1798892362.597638, 1798892362.827523, NULL, 0.21507305600061954, NULL, 2, 12, 0, 0, 12, 'budget_runs', NULL, '{"parameters": {"x": 1.5}, "loss": 0.0625, "loss_se": null}', NULL, '{"name": "root \u00e9", "model": {"python": "model.py:simulate", "stochastic": false}, "parameters": {"x": {"min": 0, "max": 3}}, "targets": [{"file": "observed.csv"}], "method": {"name": "ga", "population": 6, "standard_errors": false}, "budget": {"runs": 12}}', '{"sitting": {"resumes": 0, "after": 0, "verified": [], "models": []}, "cache": "0fdb9a59517cc135", "restart": null, "width": [6, false], "work": 0.0012038440008836915, "slots": 2}', '[{"runs": 1, "loss": 0.0625}]', '{"fit": [{"output": "y", "key": {"row": 1}, "observed": 2.0, "simulated": 2.25, "role": "fit"}, {"output": "y", "key": {"row": 2}, "observed": 1.5, "simulated": 1.5, "role": "fit"}], "scores": [{"output": "y", "source": "observed.csv", "role": "fit", "values": 2, "rmse": 0.1767766952966369, "nse": 0.5, "kge": 0.4949237277238948}], "joins": [{"source": "observed.csv", "output": "y", "values": 2, "how": "by position", "aggregate": null, "model_rows": [1, 1], "after_end": null, "padded": [0, 0]}], "inference": null, "details": {"stochastic": false, "replications": 1, "generations": [{"best": 0.0625, "median": 1.9846501061098767}, {"best": 0.0625, "median": 2.208157623943326}], "best_generation": 1, "indicators": [{"output": "y", "source": "observed.csv", "role": "fit", "values": 2, "loss": 0.0625, "share_of_loss": 1.0, "relative_error": 0.07142857142857142, "bias": 0.07142857142857142, "within_noise": null}]}, "provenance": {"fingerprint": "961b7d3b0b8a4fac227c9fc07c88466e322a5e72ff523f7c09d780e4817a205b", "seed": 0, "versions": {"calibrant": "0.1.0", "numpy": "2.4.6", "scipy": "1.17.1", "python": "3.11.7"}, "witness": {"parameters": "{\"x\":1.5}", "seed": 2046215721, "values": [[0, 2.0, 2.25], [1, 1.5, 1.5]]}, "model_files": "3106ca06fa3ac29cd8ec2c16eb2afbe7c743f7abfc090b9c34abc71b3aba2954", "model_libraries": {}}, "artifacts": [], "warnings": ["The budget ran out after 12 points, before the search had settled, so a better fit may exist. Resume the job with more runs."], "diagnostics": [{"code": "budget_cut_search", "severity": "caution", "text": "The budget ran out after 12 points, before the search had settled, so a better fit may exist. Resume the job with more runs."}]}', 'admin', 0, 0, false, NULL, 'dbd8876cd45e7d9eee75d09ac5688c18ca82a57d3fedfac50b87bf1f23f6d822', '049b8177791e1ff4d6f1bdc7f8f36e2f57a4792ef4bef739466238c786d17960', NULL, 'not_done', 'Not done: the budget ran out first.');
INSERT INTO public.jobs VALUES ('0d83223d8d06', 'job', 'succeeded', 'reweight', 'default', 'f0de8a32960ddb6702a3ea48ed445b6f08acfea42cb6655a07845735b8be7ed0', 'ad5ae9af4e3df02d39d96c1c80dc7a4136db691f35e73112a5c70c9093cef59d', '8739c76e681f900923b900c9df0ef75cf421d39cabb54650c4b9ad19b6a76d85', 'c2d22842b3d13200965be30ca3a4be2b24cdd2539ab107e0a59d0e953f809b5d', false, '6b7191ca8070f60885ab9d32fa310dfe', 1798892363.306697, 1798892363.318486, 1798892363.338415, NULL, 0.012573783000334515, NULL, 2, 0, 0, 0, NULL, 'totals_met', NULL, NULL, NULL, '{"method": "reweight", "sample": {"file": "calibrant-sample.csv"}, "totals": {"count": 5}}', '{}', '[]', '{"estimates": {}, "details": {"distance": "raking", "bounds": null, "iterations": 4, "rows": 2, "households": null, "design": null, "totals": [{"total": "count", "of": "count", "key": {}, "target": 5.0, "sd": null, "before": 2.0, "after": 5.000000000000002, "redundant": false}], "factors": {"min": 2.500000000000001, "median": 2.500000000000001, "max": 2.500000000000001, "histogram": {"edges": [2.375000000000001, 2.381250000000001, 2.387500000000001, 2.3937500000000007, 2.400000000000001, 2.406250000000001, 2.412500000000001, 2.418750000000001, 2.4250000000000007, 2.431250000000001, 2.437500000000001, 2.443750000000001, 2.450000000000001, 2.4562500000000007, 2.462500000000001, 2.468750000000001, 2.475000000000001, 2.481250000000001, 2.4875000000000007, 2.493750000000001, 2.500000000000001, 2.506250000000001, 2.512500000000001, 2.5187500000000007, 2.525000000000001, 2.531250000000001, 2.537500000000001, 2.543750000000001, 2.5500000000000007, 2.556250000000001, 2.562500000000001, 2.568750000000001, 2.575000000000001, 2.5812500000000007, 2.587500000000001, 2.593750000000001, 2.600000000000001, 2.606250000000001, 2.6125000000000007, 2.618750000000001, 2.625000000000001], "rows": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]}}, "weights": {"before": {"min": 1.0, "median": 1.0, "max": 1.0}, "after": {"min": 2.500000000000001, "median": 2.500000000000001, "max": 2.500000000000001}, "histogram": {"edges": [1.0, 1.0375, 1.075, 1.1125, 1.1500000000000001, 1.1875, 1.225, 1.2625000000000002, 1.3000000000000003, 1.3375000000000001, 1.3750000000000002, 1.4125, 1.4500000000000002, 1.4875000000000003, 1.5250000000000004, 1.5625000000000004, 1.6000000000000003, 1.6375000000000002, 1.6750000000000003, 1.7125000000000004, 1.7500000000000004, 1.7875000000000005, 1.8250000000000004, 1.8625000000000005, 1.9000000000000004, 1.9375000000000004, 1.9750000000000005, 2.0125000000000006, 2.0500000000000007, 2.0875000000000004, 2.125000000000001, 2.1625000000000005, 2.2000000000000006, 2.2375000000000007, 2.2750000000000004, 2.312500000000001, 2.3500000000000005, 2.3875000000000006, 2.4250000000000007, 2.462500000000001, 2.500000000000001], "before": [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], "after": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2]}}, "effective_size": {"before": 2.0, "after": 2.0}, "negative_weights": 0}, "warnings": [], "diagnostics": [], "artifacts": ["weights"], "provenance": {"fingerprint": "ad5ae9af4e3df02d39d96c1c80dc7a4136db691f35e73112a5c70c9093cef59d", "seed": 0, "versions": {"calibrant": "0.1.0", "numpy": "2.4.6", "scipy": "1.17.1", "python": "3.11.7"}}}', 'admin', 0, 0, false, NULL, 'f2af6c097ab8337677d5190372ae818e1a48594315140f4b97c6453a12fa650b', 'c2d22842b3d13200965be30ca3a4be2b24cdd2539ab107e0a59d0e953f809b5d', NULL, 'no_fault', 'Done, and no check found fault.');
INSERT INTO public.jobs VALUES ('31c1b1fc7d1e', 'root é', 'failed', 'ga', 'default', 'e543374a15cc96f4a07812da375a8bfc59c2df5ea60b6457d748f9615ab6c194', '961b7d3b0b8a4fac227c9fc07c88466e322a5e72ff523f7c09d780e4817a205b', '3106ca06fa3ac29cd8ec2c16eb2afbe7c743f7abfc090b9c34abc71b3aba2954', 'f45bbe2d52d6dff91346e447b31e0c84a26c91aec1377ccb26e049661326daad', false, '26809052f8c9de9d326bf455ff88aecb', 1798892363.046365, 1798892363.056366, 1798892363.234265, NULL, 0.16535971999928734, NULL, 2, 12, 0, 12, 12, 'error', NULL, NULL, '{"kind": "model", "message": "No point could be scored in 12 runs, so the job stopped. The first failure, at x = 2.8 (seed 2046215721):\nThe model raised ValueError: too large\n\nTraceback (most recent call last):\n  File \"model.py\", line 4, in simulate\n    raise ValueError(\"too large\")\nValueError: too large"}', '{"name": "root \u00e9", "model": {"python": "model.py:simulate", "stochastic": false}, "parameters": {"x": {"min": 2.6, "max": 3}}, "targets": [{"file": "observed.csv"}], "method": {"name": "ga", "population": 6, "standard_errors": false}, "budget": {"runs": 12}}', '{"sitting": {"resumes": 0, "after": 0, "verified": [], "models": []}, "cache": "0fdb9a59517cc135", "restart": null, "work": 0.014800947001276654, "slots": 2}', '[]', NULL, 'admin', 0, 0, false, NULL, 'dbd8876cd45e7d9eee75d09ac5688c18ca82a57d3fedfac50b87bf1f23f6d822', '049b8177791e1ff4d6f1bdc7f8f36e2f57a4792ef4bef739466238c786d17960', NULL, 'failed', 'It failed, and has no answer.');
INSERT INTO public.jobs VALUES ('68f3edf39d6e', 'waiting', 'queued', 'ga', 'default', '93575624c480f68e6c0c82f7ce378cb91d48f5706329a8c89b559966fb69fded', '961b7d3b0b8a4fac227c9fc07c88466e322a5e72ff523f7c09d780e4817a205b', '3106ca06fa3ac29cd8ec2c16eb2afbe7c743f7abfc090b9c34abc71b3aba2954', 'f45bbe2d52d6dff91346e447b31e0c84a26c91aec1377ccb26e049661326daad', false, 'f2fed621c8922fc74083faeee051b571', 1798892364.714653, NULL, NULL, NULL, 0, NULL, 0, 0, 0, 0, 12, NULL, NULL, NULL, NULL, '{"name": "waiting", "model": {"python": "model.py:simulate", "stochastic": false}, "parameters": {"x": {"min": 0, "max": 3}}, "targets": [{"file": "observed.csv"}], "method": {"name": "ga", "population": 6, "standard_errors": false}, "budget": {"runs": 12}}', '{}', '[]', NULL, 'admin', 0, 0, false, NULL, 'dbd8876cd45e7d9eee75d09ac5688c18ca82a57d3fedfac50b87bf1f23f6d822', '049b8177791e1ff4d6f1bdc7f8f36e2f57a4792ef4bef739466238c786d17960', NULL, NULL, NULL);
INSERT INTO public.runs VALUES ('\x08c2d9bf384dad1aab374f705e4e2a75e943c89c2592b63c73d7ffb0b74a2d9a', '0fdb9a59517cc135', 0.00034017800044239266, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d0000000000000240000000000000f83f', 'vm');
INSERT INTO public.runs VALUES ('\x0eac888bb3b18a4bb907b456f27d97e1a4e4f0f8c681f11598bbe8f084a2a114', '0fdb9a59517cc135', 4.5308000153454486e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d4602aa6044f20a4098cae3805a5dfd3f', 'vm');
INSERT INTO public.runs VALUES ('\x265b2eb30914e71800924cf08cd8f4187336291704b958d1ab422032b1e638c4', '0fdb9a59517cc135', 2.86129998130491e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7dc4cc7bdfe0d8e23fc666075aec8ee83f', 'vm');
INSERT INTO public.runs VALUES ('\x2efa98f7b0f9b7dea56dcfebd1f2287327678ce5010c474345d11042605fe961', '0fdb9a59517cc135', 3.945800108340336e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d620b9453ef8a0b40c482dd3115b0fd3f', 'vm');
INSERT INTO public.runs VALUES ('\x32d3fb5902d61afadfd67d12e8e074e5abbd0bf6e96698cd05f73368c2a6055e', '0fdb9a59517cc135', 0.0002654049994816887, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d20e75497c1691840dee003ab8bc30340', 'vm');
INSERT INTO public.runs VALUES ('\x52cf800b24528145fd9a175d91cc566c4c71ae84a6a6c8552f69936f2fbe8186', '0fdb9a59517cc135', 0.0001148410001405864, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7da774bc7e0b84fc3fd006ffe02d5cf53f', 'vm');
INSERT INTO public.runs VALUES ('\x60825fc4a15c48c312a5708ae5a0cd0c712a73fdcb6515ce4cfb8796b92986de', '0fdb9a59517cc135', 0.0001243859996975516, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d790f26011701e13f3cdee16fa453e73f', 'vm');
INSERT INTO public.runs VALUES ('\x6435863ef929902f827c1333214de7bbef63f41c7648888a93b76e1b51012220', '0fdb9a59517cc135', 5.794600019726204e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d42aa5e0427c7f93f753241fb0c4ff43f', 'vm');
INSERT INTO public.runs VALUES ('\x7965bf777761220502bda7818a9f6bb2e6e15d33e1a9bdca370083b13784c5a9', '0fdb9a59517cc135', 5.982999937259592e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d658e81a75c601540fbd062306d7e0240', 'vm');
INSERT INTO public.runs VALUES ('\x939ab9374dd5c3ac0d90ceaf0253b099e5a11ec2464498b9dab4fef99808e77d', '0fdb9a59517cc135', 4.379399979370646e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d15d884a815910f40502c0a725ac8ff3f', 'vm');
INSERT INTO public.runs VALUES ('\xaeeda02f66cef564cdcb080b93797bad48ea7a2cfb7fe3e392b36bc07fe03b4c', '0fdb9a59517cc135', 5.981899994367268e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d45b0dd1d27d3db3f9c44177d8519e53f', 'vm');
INSERT INTO public.runs VALUES ('\xdd562f0cf8112d3dc85c3d653a56ce29a3f5e6b4505ddc4d824184a203056d67', '0fdb9a59517cc135', 2.4266000764328055e-05, '\x240000007b22636f6c756d6e73223a5b5b22222c2279222c325d5d2c226c6162656c73223a5b5d7d27576f1f22f60940ee2995a4b1d2fc3f', 'vm');
ALTER TABLE ONLY public.artifacts
    ADD CONSTRAINT artifacts_pkey PRIMARY KEY (job_id, name);
ALTER TABLE ONLY public.batches
    ADD CONSTRAINT batches_pkey PRIMARY KEY (job_id, number);
ALTER TABLE ONLY public.bundles
    ADD CONSTRAINT bundles_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY public.caches
    ADD CONSTRAINT caches_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.calibrant_version
    ADD CONSTRAINT calibrant_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.coordinators
    ADD CONSTRAINT coordinators_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.job_runs
    ADD CONSTRAINT job_runs_pkey PRIMARY KEY (job_id, number);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.runs
    ADD CONSTRAINT runs_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.sign_ins
    ADD CONSTRAINT sign_ins_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY public.tokens
    ADD CONSTRAINT tokens_pkey PRIMARY KEY (name);
CREATE INDEX ix_caches_fingerprint ON public.caches USING btree (fingerprint);
CREATE INDEX ix_job_runs_failed ON public.job_runs USING btree (job_id, number) WHERE (failure IS NOT NULL);
CREATE INDEX ix_jobs_created ON public.jobs USING btree (created);
CREATE UNIQUE INDEX ix_jobs_idempotency_key ON public.jobs USING btree (idempotency_key);
CREATE INDEX ix_jobs_status ON public.jobs USING btree (status);
CREATE UNIQUE INDEX ix_tokens_digest ON public.tokens USING btree (digest);
