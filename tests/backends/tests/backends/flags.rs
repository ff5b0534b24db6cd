use cmdx::middleware::{FeatureFlag, Flags, MemoryFlags};
use cmdx::prelude::*;
use open_feature::provider::{FeatureProvider, ProviderMetadata, ResolutionDetails};
use open_feature::{
    EvaluationContext, EvaluationError, EvaluationErrorCode as Code, EvaluationResult, OpenFeature,
    StructValue,
};

#[task]
struct Flagged(&'static str, u64);

#[task]
impl Flagged {
    register!(middleware, FeatureFlag, with: |task| FeatureFlag::new(task.0).actor(task.1));
    async fn work(&mut self) {}
}

async fn run(
    flags: &Flags,
    flag: &'static str,
    actor: u64,
) -> Result<Outcome<Flagged>, cmdx::Error> {
    Flagged(flag, actor)
        .execute_in(RunContext::new().with(flags.clone()))
        .await
}

#[tokio::test]
async fn follows_the_flag_on_every_run() {
    let memory = MemoryFlags::new();
    let flags = Flags::new(memory.clone());
    memory.enable("annual_reports");
    assert!(run(&flags, "annual_reports", 1).await.unwrap().is_success());
    memory.disable("annual_reports");
    let off = run(&flags, "annual_reports", 1).await.unwrap();
    assert!(off.is_skipped());
    assert_eq!(off.reason(), Some("Feature annual_reports is disabled"));
    assert_eq!(off.metadata()["code"], "flag_off");
}

#[tokio::test]
async fn a_missing_provider_is_named() {
    let error = Flagged("any", 1).execute().await.unwrap_err().to_string();
    assert!(
        error.contains("Flags`") && error.contains("RunContext::new().with("),
        "{error}"
    );
}

struct Beta(ProviderMetadata);

type Resolved<V> = EvaluationResult<ResolutionDetails<V>>;

fn refuse<V>(code: Code) -> Resolved<V> {
    Err(EvaluationError {
        code,
        message: None,
    })
}

#[async_trait::async_trait]
impl FeatureProvider for Beta {
    fn metadata(&self) -> &ProviderMetadata {
        &self.0
    }

    async fn resolve_bool_value(&self, flag: &str, context: &EvaluationContext) -> Resolved<bool> {
        match flag {
            "beta" => Ok(ResolutionDetails::new(
                context.targeting_key.as_deref() == Some("7"),
            )),
            "broken" => refuse(Code::ProviderNotReady),
            _ => refuse(Code::FlagNotFound),
        }
    }

    async fn resolve_int_value(&self, _: &str, _: &EvaluationContext) -> Resolved<i64> {
        refuse(Code::TypeMismatch)
    }

    async fn resolve_float_value(&self, _: &str, _: &EvaluationContext) -> Resolved<f64> {
        refuse(Code::TypeMismatch)
    }

    async fn resolve_string_value(&self, _: &str, _: &EvaluationContext) -> Resolved<String> {
        refuse(Code::TypeMismatch)
    }

    async fn resolve_struct_value(&self, _: &str, _: &EvaluationContext) -> Resolved<StructValue> {
        refuse(Code::TypeMismatch)
    }
}

#[tokio::test]
async fn asks_open_feature_with_the_actor_as_its_targeting_key() {
    let mut api = OpenFeature::default();
    api.set_provider(Beta(ProviderMetadata::new("beta"))).await;
    let flags = Flags::new(api.create_client());
    assert!(run(&flags, "beta", 7).await.unwrap().is_success());
    assert!(run(&flags, "beta", 8).await.unwrap().is_skipped());
    assert!(run(&flags, "unknown", 7).await.unwrap().is_skipped());
    assert_eq!(
        run(&flags, "broken", 7).await.unwrap_err().kind(),
        ErrorKind::Raised
    );
}
