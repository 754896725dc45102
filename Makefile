# `make help` lists the targets. Each one sets up what it needs first.

BIN := .venv/bin

# The options reach the shell as variables, so that a file's name is never read as a command.
override TABLE := $(value TABLE)
export TABLE PREFIXES SWITCH BENCH P4C HARNESS PROFILE N SOLUTION PATIENT_BFD
LAB_OPTIONS := $${TABLE:+--table "$$TABLE"} $${PREFIXES:+--prefixes "$$PREFIXES"} \
	$${SWITCH:+--switch "$$SWITCH"}

# Under sudo, bytecode would be root's, in the user's checkout.
ifdef SUDO_UID
export PYTHONDONTWRITEBYTECODE := 1
endif

.PHONY: help setup python run scenarios lab shell lesson check-lesson test oldest lint bench figures soak pipeline tofino tofino-test
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

setup: ## Install the system packages that are missing, and make .venv
	@scripts/setup

python:
	@scripts/setup --python-only

run: setup ## Fail a peer, alone, supercharged and with echoes [TABLE=file | PREFIXES=n] [SWITCH=bmv2|embedded] [PATIENT_BFD=1]
	@$(BIN)/supercharger-lab run failover --also-echo $(LAB_OPTIONS) $${PATIENT_BFD:+--patient-bfd} \
		$$([ -n "$$TABLE$$PREFIXES" ] || echo --prefixes 200000)

scenarios: setup ## Run all seven scenarios, and check their results [SWITCH=bmv2|embedded] [PREFIXES=n] [PATIENT_BFD=1]
	@$(BIN)/supercharger-lab scenarios $${SWITCH:+--switch "$$SWITCH"} \
		$${PREFIXES:+--prefixes "$$PREFIXES"} $${PATIENT_BFD:+--patient-bfd}

lab: setup ## Keep the lab up at a Mininet prompt [TABLE=file | PREFIXES=n] [SWITCH=bmv2|embedded]
	@$(BIN)/supercharger-lab up $(LAB_OPTIONS)

shell: python ## Open p4runtime-shell on the switch of a running `make lab`
	@scripts/shell

lesson: setup ## Start a lesson of labs/: N=1 to 8 [SOLUTION=1] [SWITCH=bmv2|embedded]
	@$(BIN)/python -m supercharger_lab.lessons start "$$N" $${SOLUTION:+--solution} \
		$${SWITCH:+--switch "$$SWITCH"}

check-lesson: python ## Check your work on a lesson: N=1 to 8 [SOLUTION=1]
	@$(BIN)/python -m supercharger_lab.lessons check "$$N" $${SOLUTION:+--solution}

test: setup ## Run every test
	@scripts/as-root $(BIN)/python -m pytest -n 2 --dist loadgroup

oldest: python ## Test the commands with the lowest version of each dependency (needs Python 3.11 or 3.12)
	@scripts/oldest

lint: python ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup ## Run the benchmarks, one after the other [BENCH=name]
	@scripts/bench $${BENCH:+"$$BENCH"}

figures: setup ## Measure and draw the papers' main figures again, which takes long
	@scripts/as-root $(BIN)/python -m benchmarks.figures

soak: python ## Play real updates with random faults for ten minutes
	$(BIN)/python -m benchmarks.soak

pipeline: python ## Compile the P4 programs again, which needs p4c
	$(BIN)/python -m supercharger.pipelines.build
	$(BIN)/python -m supercharger.pipelines.build topo/supercharger_lab/reactive/reactive.p4

tofino: python ## Compile for Tofino into build/tofino [P4C=compiler] [PROFILE=router|exchange|beside] [COMMIT=1]
	$(BIN)/python -m supercharger.pipelines.build_tofino build/tofino $${P4C:+--compiler "$$P4C"} \
		$${PROFILE:+--profile "$$PROFILE"} $(if $(COMMIT),--commit)

tofino-test: setup tofino ## Run the packet tests on the chip's model too, beside BMv2 [HARNESS=program] [P4C=compiler] [PROFILE=name]
	@scripts/as-root env TOFINO_HARNESS="$${HARNESS:-tofino_test_harness}" TOFINO_BUILD=build/tofino \
		TOFINO_PROFILES="$${PROFILE:-router exchange beside}" $(BIN)/python -m pytest tests/pipeline
